"""The papers of this package's methods, as BibTeX for `microscope publish`."""

KARMA = r"""@misc{baghi2015,
  author = {Baghi and others},
  year = {2015},
  eprint = {1503.01470},
  archivePrefix = {arXiv},
  note = {arXiv:1503.01470},
}
"""
