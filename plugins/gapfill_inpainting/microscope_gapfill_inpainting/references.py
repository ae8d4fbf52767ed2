"""The papers of this package's methods, as BibTeX for `microscope publish`."""

INPAINTING = r"""@misc{berge2015,
  author = {Berg{\'e} and others},
  year = {2015},
  eprint = {1512.00492},
  archivePrefix = {arXiv},
  note = {arXiv:1512.00492},
}
"""
ICON = r"""@misc{pires2016,
  author = {Pires and others},
  year = {2016},
  eprint = {1612.05452},
  archivePrefix = {arXiv},
  note = {arXiv:1612.05452},
}
"""
