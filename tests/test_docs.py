"""Run the Python blocks of the README and of each page of the manual, and check their output.

A page must warn of nothing, print no NaN, and draw something in each figure that it saves. It can
quote its output in two ways, and what it quotes must be what it prints:

- in a comment after a `print`, if the comment is a Python literal, such as `# (10, 2)`;
- in a `text` block that comes straight after the Python block.

A quoted number may be rounded, and `...` stands for output that is left out.
"""

import ast
import builtins
import io
import re
import sys
import tokenize
from collections import defaultdict
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import pytest
from matplotlib.figure import Figure

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```$(?:\s*^```text\n(?P<output>.*?)^```$)?",
    re.MULTILINE | re.DOTALL,
)
NUMBER = r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?"
# Brackets, commas and spacing are not compared, since NumPy and Python write lists differently.
TOKEN = re.compile(rf"\.\.\.|{NUMBER}|[^\W\d]\w*")


class Block(NamedTuple):
    """The code of a Python block, and the output that the page shows for it, if any."""

    code: str
    output: str | None


def blocks(page):
    """Return a page's blocks. Blank lines before the code give it the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        Block("\n" * text.count("\n", 0, match.start("code")) + match["code"], match["output"])
        for match in BLOCK.finditer(text)
    ]


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if blocks(page)]


def run(code, page, namespace):
    """Run a block, and return what it printed, by the line on which each `print` begins."""
    printed = defaultdict(str)

    def record(*values, **options):
        text = io.StringIO()
        builtins.print(*values, **options, file=text)
        printed[sys._getframe(1).f_lineno] += text.getvalue()
        builtins.print(*values, **options)

    namespace["print"] = record
    exec(compile(code, str(page), "exec"), namespace)
    return printed


def literal_comments(code):
    """Return the comments that are Python literals, by their line."""
    comments = {}
    for token in tokenize.generate_tokens(io.StringIO(code).readline):
        if token.type != tokenize.COMMENT:
            continue
        text = token.string.removeprefix("#").strip()
        try:
            ast.literal_eval(text)
        except (SyntaxError, ValueError):
            continue
        line, _ = token.start
        comments[line] = text
    return comments


def is_same_token(quoted, printed):
    """Return whether two words are equal, or two numbers agree to the digits that are quoted."""
    if not (re.fullmatch(NUMBER, quoted) and re.fullmatch(NUMBER, printed)):
        return quoted == printed
    last_digit = Decimal(10) ** Decimal(quoted).as_tuple().exponent
    # The last digits of an estimate depend on the processor.
    tolerance = max(last_digit / 2, abs(Decimal(quoted)) * Decimal("1e-5"))
    return abs(Decimal(quoted) - Decimal(printed)) <= tolerance


def is_quoted_rightly(quoted, printed):
    """Return whether a quotation has the words and numbers of the output, in their order."""
    output = TOKEN.findall(printed)
    # These are the numbers of tokens of the output that the quotation so far can account for.
    ends = {0}
    for token in TOKEN.findall(quoted):
        if token == "..." and ends:
            ends = set(range(min(ends), len(output) + 1))
        else:
            ends = {i + 1 for i in ends if i < len(output) and is_same_token(token, output[i])}
    return len(output) in ends


@pytest.fixture
def saved_figures(monkeypatch):
    """Return a dict that gets each figure that is saved, under the name of its file."""
    saved = {}
    savefig = Figure.savefig

    def record(figure, name, **options):
        saved[str(name)] = figure
        savefig(figure, name, **options)

    monkeypatch.setattr(Figure, "savefig", record)
    return saved


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch, capsys, saved_figures):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, quoted_output in blocks(page):
        printed = run(code, page, namespace)
        output = capsys.readouterr().out
        for line, text in printed.items():
            assert not re.search(r"\bnan\b", text, re.IGNORECASE), f"line {line} prints {text}"
        for line, comment in literal_comments(code).items():
            if line in printed:
                assert is_quoted_rightly(comment, printed[line]), f"line {line}: {printed[line]}"
        if quoted_output is not None:
            assert is_quoted_rightly(quoted_output, output), f"the block prints:\n{output}"
        for name in re.findall(r'savefig\("(.*?)"', code):
            assert (tmp_path / name).stat().st_size > 0
            assert any(axes.has_data() for axes in saved_figures[name].axes), f"{name} is blank"


def test_a_quotation_may_be_rounded_or_cut_but_not_wrong():
    assert is_quoted_rightly("[True, False]", "[ True False]\n")
    assert is_quoted_rightly("level -632.55 ... 1.5e4", "level -632.5456 noise 15099.0")
    assert not is_quoted_rightly("-632.6", "-632.5456")
    assert not is_quoted_rightly("(10, 2)", "(10, 3)")
    assert not is_quoted_rightly("(10,)", "(10, 2)")
    assert not is_quoted_rightly("[True, False]", "[True True]")
