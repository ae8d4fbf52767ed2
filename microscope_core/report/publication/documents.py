"""The text files of a publication: LaTeX macros, references, a citation file, notes, and a sample document.

δ is the violation of the equivalence principle that a result measures. Each file begins with the marks of any result
that is blind or not trusted.
"""

import re
from collections.abc import Iterator, Sequence

from microscope_core.data.markup import latex_text
from microscope_core.errors import MicroscopeError
from microscope_core.registry.discovery import Kind
from microscope_core.registry.methods import resolve
from microscope_core.report import wording
from microscope_core.report.publication.entries import DELTA_UNIT, Entry, marks_of_all
from microscope_core.report.publication.figures import FigureKind
from microscope_core.report.publication.table_files import Table, decimals_for

# The sign convention of δ, as plain text.
SIGN_CONVENTION = (
    "δ is defined by Γ1x − Γ2x = δ g_x + the instrument's terms. Γ1x and Γ2x are the accelerations that are measured "
    "on the inner and on the outer test mass along the sensitive axis x, and g_x is the Earth's gravity along that "
    "axis, with g pointing towards the Earth."
)
# The same, as LaTeX.
_SIGN_CONVENTION_LATEX = (
    r"$\delta$ is defined by $\Gamma_{1x} - \Gamma_{2x} = \delta\,g_x$ plus the instrument's terms. $\Gamma_{1x}$ and "
    r"$\Gamma_{2x}$ are the accelerations that are measured on the inner and on the outer test mass along the "
    r"sensitive axis $x$, and $g_x$ is the Earth's gravity along that axis, with $\mathbf{g}$ pointing towards the "
    "Earth."
)
# The reference for the measurement equation, the calibration and the passes, which every analysis uses.
_ANALYSIS_PAPER = r"""@misc{microscope_analysis,
  author = {Berg{\'e}, Joel and others},
  title = {{MICROSCOPE} mission: Data analysis principle},
  eprint = {2012.06484},
  archivePrefix = {arXiv},
  note = {arXiv:2012.06484},
}"""
# The kinds of plugin that make up a method, in the order in which they are named.
_METHOD_KINDS: tuple[Kind, ...] = ("estimator", "gapfill")
# A macro's name may hold only letters, so digits are spelt out.
_DIGIT_NAMES = str.maketrans(
    dict(zip("0123456789", "Zero One Two Three Four Five Six Seven Eight Nine".split(), strict=True))
)


def _comment(entries: Sequence[Entry], sign: str) -> str:
    """Return the comment line, starting with `sign`, that marks a file, or "" if no result needs a mark."""
    marks = " ".join(marks_of_all(entries).split())
    return f"{sign} {marks}\n" if marks else ""


def macro_prefixes(entries: Sequence[Entry]) -> list[str]:
    """Return the beginning of each result's macros' names, such as "SUEP" or "SUEPKarma"."""
    prefixes: list[str] = []
    for entry in entries:
        words = re.findall("[A-Za-z0-9]+", entry.label)
        prefix = "".join(word[0].upper() + word[1:] for word in words).translate(_DIGIT_NAMES)
        while prefix in prefixes:
            prefix += "X"
        prefixes.append(prefix)
    return prefixes


def macros(entries: Sequence[Entry]) -> str:
    """Return the LaTeX that defines a macro for each headline number, and one for the sign convention."""
    lines = [rf"\newcommand{{\DeltaSignConvention}}{{{_SIGN_CONVENTION_LATEX}}}"]
    for prefix, entry in zip(macro_prefixes(entries), entries, strict=True):
        lines += [rf"\newcommand{{\{prefix}{name}}}{{{text}}}" for name, text in _macros_of(entry)]
    return _comment(entries, "%") + "\n".join(lines) + "\n"


def _macros_of(entry: Entry) -> Iterator[tuple[str, str]]:
    """Yield the ending of the name, and the text, of each macro of one result."""
    result = entry.result
    science = [segment for segment in result.sessions if segment.science]
    yield "Marks", latex_text(entry.marks)
    yield "Segments", str(len(science))
    yield "Orbits", f"{sum(segment.orbits for segment in science):.0f}"
    if result.headline is None:
        return
    estimate = result.parameters[result.headline]
    decimals = decimals_for(estimate.sigma / DELTA_UNIT)
    value, stat, syst = (
        f"{number / DELTA_UNIT:z.{decimals}f}"
        for number in (estimate.value, estimate.sigma, estimate.systematic or 0.0)
    )
    power = r"\times10^{-15}"
    # The marks are part of the macros themselves, so that a blind value cannot slip into a paper unnoticed.
    mark = rf"\mbox{{ [{latex_text(entry.marks)}]}}" if entry.marks else ""
    is_incomplete = any(line.size is None for line in result.systematics)
    errors = rf"{stat}\,(\mathrm{{stat}})"
    if estimate.systematic is not None:
        label = r"syst,\ incomplete" if is_incomplete else "syst"
        errors += rf" \pm {syst}\,(\mathrm{{{label}}})"
        yield "Syst", rf"\ensuremath{{{syst}{power}}}"
    yield "Delta", rf"\ensuremath{{{value}{power}{mark}}}"
    yield "Stat", rf"\ensuremath{{{stat}{power}}}"
    yield "Result", rf"\ensuremath{{[{value} \pm {errors}]{power}{mark}}}"


def references(entries: Sequence[Entry]) -> str:
    """Return BibTeX for the analysis, and for each method that the results and their variants used.

    A method gives its own references, as the optional attribute `bibtex`. One that is no longer installed gives none.
    """
    used: list[tuple[Kind, str]] = []
    for entry in entries:
        settings = entry.result.settings
        main_methods = [name for name in (settings.estimator, settings.gapfill) if name]
        for methods in (main_methods, *(row.methods for row in (entry.robustness.rows if entry.robustness else ()))):
            used += zip(_METHOD_KINDS, methods, strict=False)
        used += [("systematic", name) for name in settings.signals]
    records = [_ANALYSIS_PAPER]
    for kind, name in dict.fromkeys(used):
        try:
            bibtex = str(getattr(resolve(kind, name).instance, "bibtex", ""))
        except MicroscopeError:
            continue
        records += [record.strip() for record in re.split(r"(?m)^(?=@)", bibtex) if record.strip()]
    return _comment(entries, "%") + "\n\n".join(dict.fromkeys(records)) + "\n"


def citation_file(entries: Sequence[Entry]) -> str:
    """Return a CITATION.cff for the software, in the version that made the first result."""
    version = re.sub(r"[^\w.+-]", "", entries[0].result.plugins.get("microscope-core", "unknown"))
    return _comment(entries, "#") + (
        "cff-version: 1.2.0\n"
        'message: "If you use this software, please cite it, and the papers of the methods that you used."\n'
        'title: "microscope-core: an open analysis pipeline for the MICROSCOPE test of the equivalence principle"\n'
        "type: software\n"
        f'version: "{version}"\n'
        "authors:\n"
        '  - name: "The microscope-core project"\n'
    )


def notes(entries: Sequence[Entry]) -> str:
    """Return README.txt: each result in one line with its warnings, the sign convention, and what the files are."""
    paragraphs = [marks_of_all(entries)]
    for entry in entries:
        result = entry.result
        assumed = [name for name, check in result.conventions.items() if check.status != "confirmed"]
        lines = [f"{entry.label}: {wording.headline(result)}"]
        if entry.is_simulated:
            lines.append("- These data are simulated.")
        lines += [f"- {one.severity}: {one.message}" for one in result.diagnostics]
        if assumed:
            lines.append(f"- The data do not confirm these conventions of the files: {', '.join(assumed)}.")
        if entry.robustness:
            lines += [f"- Robustness: {sentence}" for sentence in entry.robustness.notes]
        paragraphs.append("\n".join(lines))
    paragraphs += [
        SIGN_CONVENTION,
        "Errors are 1σ. Different results stand side by side, and are never combined.",
        "tables/ has each table as LaTeX, and as CSV in SI units. figures/ has each figure as PDF, with its data as "
        "CSV. macros.tex defines the headline numbers. overview.tex shows them all, with pdflatex and bibtex.",
    ]
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def sample_document(entries: Sequence[Entry], tables: Sequence[Table], figures: Sequence[FigureKind]) -> str:
    """Return a LaTeX document that shows the headline numbers and these tables and figures."""
    lines = [
        r"\documentclass{article}",
        r"\usepackage[T1]{fontenc}",
        r"\usepackage[margin=2cm]{geometry}",
        r"\usepackage{graphicx}",
        r"\input{macros}",
        r"\renewcommand{\arraystretch}{1.15}",
        "% This sets a table, and shrinks it if it is wider or higher than the page.",
        r"\newsavebox{\tablebox}",
        r"\newcommand{\fitted}[1]{\sbox{\tablebox}{\input{#1}}%",
        r"  \ifdim\wd\tablebox>\textwidth\sbox{\tablebox}{\resizebox{\textwidth}{!}{\usebox{\tablebox}}}\fi%",
        r"  \ifdim\ht\tablebox>0.45\textheight\sbox{\tablebox}{\resizebox{!}{0.45\textheight}{\usebox{\tablebox}}}\fi%",
        r"  \usebox{\tablebox}}",
        r"\begin{document}",
    ]
    for prefix, entry in zip(macro_prefixes(entries), entries, strict=True):
        if entry.result.headline is not None:
            counts = rf"from \{prefix}Segments{{}} segments and \{prefix}Orbits{{}} orbits"
            label = latex_text(entry.label) + (" (simulated)" if entry.is_simulated else "")
            lines.append(rf"\noindent {label} gives $\delta = \{prefix}Result$, {counts}.\par")
    lines.append(r"\medskip\noindent\DeltaSignConvention")
    for table in tables:
        content = rf"\caption{{{table.caption}}}\smallskip\fitted{{tables/{table.name}}}"
        lines.append(rf"\begin{{table}}[!htbp]\centering{content}\end{{table}}")
    lines.append(r"\clearpage")
    for figure in figures:
        size = r"width=\textwidth,height=0.42\textheight,keepaspectratio"
        graphic = rf"\includegraphics[{size}]{{figures/{figure.name}}}"
        lines.append(rf"\begin{{figure}}[!htbp]\centering{graphic}\caption{{{figure.caption}}}\end{{figure}}")
    lines += [
        r"\clearpage",
        r"\nocite{*}",
        r"\bibliographystyle{unsrt}",
        r"\bibliography{references}",
        r"\end{document}",
    ]
    return _comment(entries, "%") + "\n".join(lines) + "\n"
