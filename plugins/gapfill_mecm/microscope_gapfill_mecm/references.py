"""The papers of this package's methods, as BibTeX for `microscope publish`."""

MECM = r"""@misc{baghi2016,
  author = {Baghi and others},
  year = {2016},
  eprint = {1608.08530},
  archivePrefix = {arXiv},
  note = {arXiv:1608.08530},
}
"""
