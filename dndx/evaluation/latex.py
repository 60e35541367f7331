"""Scores as tables for a paper. They need the package booktabs, and nothing else."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import xarray as xr

from dndx.evaluation.comparable import comparable
from dndx.evaluation.protocol import BASELINE, EVALUATED_ON, ROWS, SPACES
from dndx.evaluation.summary import summarise, summarise_by
from dndx.evaluation.tables import (
    LABEL_NAMES,
    LIMITED,
    SPACE_NAMES,
    basis,
    extent,
    figure,
    group_name,
    notes_on_means,
)

# What fits on a page of the class article; widths are in points.
_MOST_LINES, _TEXT_WIDTH, _COLUMN_WIDTH, _LETTER_WIDTH = 40, 337, 32, 5
_LONGEST_NAME, _LETTERS_A_LINE = 40, 25  # a longer name is wrapped
_LETTERS_A_HEADING = 17
_HEADINGS = {"psnr_corrected": "Corr.", "psnr": "PSNR", "ssim": "SSIM"}
# LaTeX calls most letters as Unicode does.
_GREEK = {c: unicodedata.name(c).split()[-1].lower() for c in "αβγδεζηθικμνξπρστυφχψω"}
_GREEK |= {c: _GREEK[c.lower()].title() for c in "ΓΔΘΞΠΣΥΦΨΩ"}
_GREEK |= {"λ": "lambda", "Λ": "Lambda", "µ": "mu", "ς": "varsigma"}
_MATH = _GREEK | {"±": "pm", "×": "times", "→": "to", "≤": "leq", "≥": "geq", "·": "cdot"}
_WORDS = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "|": "textbar"}
_WORDS |= {"<": "textless", ">": "textgreater", "–": "textendash", "—": "textemdash"}
_WORDS |= {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L"}
_CHARACTERS = (
    {c: "\\" + c for c in "&%$#_{}"}
    | {c: f"$\\{name}$" for c, name in _MATH.items()}
    | {c: f"\\{name}{{}}" for c, name in _WORDS.items()}
    | {"°": r"$^\circ$", "²": "$^2$", "³": "$^3$", "−": "$-$", "ı": r"\i{}"}
    | {"‘": "`", "’": "'", "“": "``", "”": "''", '"': "''"}
)
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)

_Block = dict[str, xr.Dataset]  # by the heading of its columns: a summary over (metric, denoiser)


def paper_tables(scores: xr.Dataset, name: str, labels: Sequence[str], rank_by: str) -> str:
    """A row for each denoiser. The first table has the label tab:`name`."""
    label = "tab:" + re.sub(r"[^A-Za-z0-9]+", "-", name)
    shown = comparable(scores)
    summary = summarise(shown, rank_by)
    blocks = {
        f"Applied on {SPACE_NAMES[applied]}": {
            f"Evaluated on {SPACE_NAMES[on]}": summary.sel(applied_on=applied, evaluated_on=on)
            for on in EVALUATED_ON
        }
        for applied in SPACES
    }
    about = f"({basis(scores)})."
    notes = notes_on_means(scores, summary, marks=("Bold", "Underlined"))
    if summary["crops"].sel(metric="psnr_corrected").any():
        notes.insert(0, "Corr. is the PSNR with the error of the ground truth taken out.")
    caption = " ".join([f"PSNR in dB and SSIM, mean over {extent(shown)} {about}", *notes])
    tables = list(_tables(blocks, caption, label, rank_by))
    for by in labels:
        grouped = summarise_by(shown, by, rank_by)
        heading = LABEL_NAMES[by][0].upper() + LABEL_NAMES[by][1:]
        blocks = {
            f"Applied on {SPACE_NAMES[applied]}, evaluated on {SPACE_NAMES[on]}": {
                f"{heading} {group_name(value)}": grouped.sel(
                    {"applied_on": applied, "evaluated_on": on, by: value}
                )
                for value in grouped[by].values.tolist()
            }
            for applied, on in ROWS
        }
        caption = f"PSNR in dB and SSIM by {LABEL_NAMES[by]} {about}"
        tables += _tables(blocks, caption, f"{label}-{by}", rank_by)
    return "% Needs \\usepackage{booktabs}.\n" + "\n".join(tables)


def escape(text: str) -> str:
    r"""As ASCII that pdflatex takes with any fonts. What those lack is shown by its code.

    >>> print(escape("β_1 café 桌"))
    $\beta$\_1 caf\'{e} U+684C
    """
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(character: str) -> str:
    if character in _CHARACTERS:
        return _CHARACTERS[character]
    if not character.isprintable():
        return " "
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if not letter.isascii():
        return f"U+{ord(character):04X}"
    for mark in marks:
        letter = f"\\{_ACCENTS[mark]}{{{letter}}}" if mark in _ACCENTS else letter
    return letter


def _tables(blocks: dict[str, _Block], caption: str, label: str, rank_by: str) -> Iterator[str]:
    """As many as it takes for each to fit on a page."""
    filled = [(g, s) for block in blocks.values() for g, s in block.items() if s["crops"].any()]
    if not filled:
        return
    _, first = filled[0]
    metrics = [
        metric
        for metric in dict.fromkeys([rank_by, "psnr", *first["metric"].values])
        if any(summary["crops"].sel(metric=metric).any() for _, summary in filled)
    ]
    lengths = [len(name) for name in first["denoiser"].values]
    widest = max(len("Denoiser"), *(n if n <= _LONGEST_NAME else _LETTERS_A_LINE for n in lengths))
    columns = (_TEXT_WIDTH - _LETTER_WIDTH * widest) // _COLUMN_WIDTH
    lines = [1 if n <= _LONGEST_NAME else 1 + n // _LETTERS_A_LINE for n in lengths]
    most_rows = _MOST_LINES * len(lines) // sum(lines)
    groups, step = list(dict.fromkeys(g for g, _ in filled)), max(columns // len(metrics), 1)
    has_rivals = any(s["crops"].where(s["denoiser"] != BASELINE, 0).any() for _, s in filled)
    number = 0
    for some in (groups[start : start + step] for start in range(0, len(groups), step)):
        bodies: list[list[str]] = []
        for title, block in blocks.items():
            rows = list(_rows([block[group] for group in some], metrics))
            is_input_alone = len(rows) == 1 and rows[0].startswith(f"{{{BASELINE}}}")
            if not rows or (is_input_alone and has_rivals):
                continue
            if not bodies or len(bodies[-1]) + len(rows) > most_rows:
                bodies.append([])
            span = 1 + len(some) * len(metrics)
            bodies[-1] += [rf"\midrule\multicolumn{{{span}}}{{l}}{{\emph{{{title}}}}} \\", *rows]
        for body in bodies:
            number += 1
            own = (caption, label) if number == 1 else ("Continued.", f"{label}-{number}")
            yield _table(some, metrics, body, *own)


def _rows(summaries: Sequence[xr.Dataset], metrics: Sequence[str]) -> Iterator[str]:
    frames = [summary.to_dataframe(["denoiser", "metric"]) for summary in summaries]
    for name in summaries[0]["denoiser"].values:
        cells = [_cell(m, frame.loc[name, m]) for frame in frames for m in metrics]
        if set(cells) != {"--"}:
            # The braces keep a [ or a * from being read as a part of the line break before it.
            text = _wrapped(name, _LETTERS_A_LINE) if len(name) > _LONGEST_NAME else escape(name)
            yield f"{{{text}}} & {' & '.join(cells)} \\\\"


def _wrapped(text: str, letters: int) -> str:
    """Escaped, and on several lines if it has more than so many letters."""
    if len(text) <= letters:
        return escape(text)
    parts = r"\allowbreak{}".join(map(escape, re.split(r"(?<=[/_:])", text)))
    return rf"\parbox[t]{{{letters * _LETTER_WIDTH}pt}}{{\raggedright {parts}\strut}}"


def _cell(metric: str, values: Any) -> str:
    if not values["crops"]:
        return "--"
    text = re.sub("^-", "$-$", figure(values["mean"], metric))
    if values["is_best"]:
        text = rf"\textbf{{{text}}}"
    elif values["is_tied"]:
        text = rf"\underline{{{text}}}"
    if metric == "psnr" and values["truth_limited"]:
        text += rf"\rlap{{{LIMITED}}}"
    return text


def _table(
    groups: Sequence[str], metrics: Sequence[str], body: Sequence[str], caption: str, label: str
) -> str:
    width = len(metrics)
    titles = (_wrapped(group, _LETTERS_A_HEADING) for group in groups)
    spans = [rf"\multicolumn{{{width}}}{{c}}{{{title}}}" for title in titles]
    rules = [rf"\cmidrule(lr){{{2 + i * width}-{1 + (i + 1) * width}}}" for i in range(len(groups))]
    headings = [escape(_HEADINGS.get(metric, metric)) for metric in metrics] * len(groups)
    lines = [
        r"\begin{table}",
        r"\centering\small\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{escape(caption)}}}",
        rf"\label{{{label}}}\smallskip",
        rf"\begin{{tabular}}{{l{'r' * len(headings)}}}",
        r"\toprule",
        " & ".join(["", *spans]) + r" \\",
        "".join(rules),
        " & ".join(["Denoiser", *headings]) + r" \\",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
