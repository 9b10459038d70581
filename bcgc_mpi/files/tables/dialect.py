"""Which separator a text uses, and how it is brought into the form that pyarrow parses."""

from __future__ import annotations

import collections
import itertools
import re

from bcgc_mpi.files.tables.cells import is_date, is_number

#: Stands for any run of spaces and tabs.
BLANKS = " "
_SAMPLED_LINES = 200
_QUOTED = rb'"(?:[^"]++|"")*+"'
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")


def without_ruler(text: bytes) -> bytes | None:
    """Columns of fixed width under a line of dashes, as `sacct` prints them, with tabs between."""
    if not (ruler := re.search(rb"(?m)^ *+-{2,}+(?: ++-{2,}+)++ *+$", text[: 1 << 16])):
        return None
    starts = [dashes.start() for dashes in re.finditer(rb"-+", ruler[0])][1:]
    above, below = (
        part.decode().split("\n") for part in (text[: ruler.start()], text[ruler.end() :])
    )
    lines = [*above[-2:-1], "", *below[1:]]
    if any(line[start - 1 : start].strip() for line in lines for start in starts):
        return None
    spans = list(itertools.pairwise([0, *starts, None]))
    rows = (
        "\t".join(line[a:b].strip() for a, b in spans) if line.strip() else "" for line in lines
    )
    return "\n".join([*above[:-2], *rows]).encode()


def separator_of(text: bytes) -> str:
    """Return the separator that cuts most lines alike."""
    if declared := re.match(rb'"?sep=([\t -!#-~])"?\s', text, re.I):
        return declared[1].decode()
    lines = (match[0] for match in re.finditer(rb"[^\n]+", text))
    filled = (line for line in lines if line.strip() and not line.startswith(b"#"))
    head = b"\n".join(itertools.islice(filled, _SAMPLED_LINES))
    # Quoted cells may span lines, and stray quotes may seem to.
    masked = (re.sub(quoted, b"q", head) for quoted in (rb'"[^"\n]*+"', rb'(?<!\w)"[^"]*+"'))
    samples = [[line.strip(" ") for line in part.decode().split("\n")] for part in masked]

    def fit(separator: str) -> tuple[float, bool, bool, int]:
        share, cuts, sample = max((*_agreement(sample, separator), sample) for sample in samples)
        decimal = separator == "," and _commas_are_decimal(sample)
        return share, separator == "\t", not decimal, cuts

    best = max(";\t|,", key=fit)
    sample = samples[0]
    if best == "\t" and any(re.search(r"\d  +[-\d]", line) for line in sample):
        spaced = _agreement([re.sub(r"\s+", " ", line.strip()) for line in sample], " ")
        return BLANKS if spaced >= _agreement(sample, best) else best
    body = sample[len(sample) // 2 :]
    cut = any(best in line for line in body)
    if cut and not (best == "," and _commas_are_decimal(body)):
        return best
    if _spaced(sample):
        return BLANKS
    return best if cut else ";"


def _agreement(lines: list[str], separator: str) -> tuple[float, int]:
    """The share of the lines that have the commonest number of separators, and that number."""
    counts = collections.Counter(line.count(separator) for line in lines)
    counts.pop(0, None)
    return max(((count / len(lines), cuts) for cuts, count in counts.items()), default=(0, 0))


def _commas_are_decimal(lines: list[str]) -> bool:
    return not any("," in _DECIMAL_COMMA.sub("", line) for line in lines)


def _spaced(lines: list[str]) -> bool:
    """Whether blanks separate cells, rather than a number from its unit or a day from its time."""
    rows = [line.split() for line in lines]
    width, count = collections.Counter(map(len, reversed(rows))).most_common(1)[0]
    if width < 2 or count * 2 < len(rows) or is_date(lines[-1]):
        return False
    full = [row for row in rows if len(row) == width]
    numbers = max(sum(map(is_number, row)) for row in full)
    if any(row[0].count(",") > 1 for row in full):
        return False
    return numbers > 1 or (count > 2 and (width > 2 or not is_number(full[0][0])))


def regular(text: bytes, separator: str) -> tuple[bytes, str]:
    """The text with one character between its cells, and no spaces before an opening quote."""
    if separator == BLANKS:
        cell = rb'(?m)(?:^[ \t]*+)?("[^"\n]*+"(?!\S)|[^ \t\n]++)[ \t]*+'
        return re.sub(cell, rb"\1\t", text).replace(b"\t\n", b"\n").removesuffix(b"\t"), "\t"
    start = rb"(?m)(?:^|(?<=%s))" % re.escape(separator.encode())
    if b'"' in text and re.search(start + rb' ++"', text):
        text = re.sub(start + rb" *+(%s)" % _QUOTED, rb"\1", text)
    return text, separator


def with_stray_quotes_as_text(
    text: bytes, separator: str, width: int
) -> tuple[bytes, list[int]] | None:
    """The text with each quote that its own line does not close escaped, and those lines (from 0).

    None unless each of them is a whole row, which the lines of a real quoted cell seldom are.
    """
    mark = re.escape(separator.encode())
    cell = re.compile(rb"(?:^|(?<=%s))(?:(%s[^%s]*+)|([^%s]*+))" % (mark, _QUOTED, mark, mark))
    lines = text.split(b"\n")
    mended = []
    for number, line in enumerate(lines):
        if b'"' not in line:
            continue
        cells = cell.findall(line)
        if not any(bare.startswith(b'"') for _, bare in cells):
            continue
        if len(cells) != width or number == len(lines) - 1:
            return None
        escaped = (quoted or b'"%s"' % bare.replace(b'"', b'""') for quoted, bare in cells)
        lines[number] = separator.encode().join(escaped)
        mended.append(number)
    return (b"\n".join(lines), mended) if mended else None
