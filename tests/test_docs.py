"""The manual's snippets run, and print what it says they do."""

import inspect
import re
import shutil
import textwrap
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from support import ROOT, close

import mfjax as mf
from docs.run_page import BLOCK

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK = "index", "accuracy", "own-model", "performance", "reference"


def run_blocks(text, cli, capsys):
    """A text block is all that the Python before it prints, or a part of what a command does."""
    names = {"jax": jax, "jnp": jax.numpy, "np": np, "mf": mf, "__name__": "docs"}
    for language, title, body in BLOCK.findall(text):
        if language == "python" and "--8<--" not in body:  # those are run with the studies
            exec(textwrap.dedent(body), names)
            printed, is_whole = capsys.readouterr().out, True
        elif language == "text":
            assert printed == body if is_whole else body in printed
        elif language in ("csv", "toml"):
            Path(title).write_text(body, encoding="utf-8")
        elif language == "sh":
            for line in body.replace("\\\n", "").splitlines():
                (code, printed, errors), is_whole = cli(line.removeprefix("mfjax ")), False
                assert code == 0, errors


def case(page):
    """The paper's figures run for longer than they compile."""
    marks = [] if page.stem in QUICK else [pytest.mark.slow]
    return pytest.param(
        page, marks=marks + [pytest.mark.optimised] * (page.stem == "paper"), id=page.name
    )


@pytest.mark.parametrize("page", [*map(case, PAGES)])
def test_page(page, cli, capsys):
    if page.stem == "jax":
        pytest.importorskip("numpyro", reason="`make test-oldest` leaves the manual's tools out")
    if page.stem == "logs":
        shutil.copytree(ROOT / "examples" / "logs", "examples/logs")
    run_blocks(page.read_text(encoding="utf-8"), cli, capsys)
    for link in re.findall(r"\]\((?!https)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists()
    if page.name == "paper.md":
        check_the_papers_figures()


def check_the_papers_figures():
    assert len(list(Path("figures").glob("*.png"))) == 7
    tables = {n: pd.read_csv(f"figures/figure-{n}.csv") for n in range(3, 10)}

    def at(figure, **where):
        table = tables[figure]
        return table[(table[list(where)] == pd.Series(where)).all(axis=1)].iloc[0]

    point = at(3, arrival_rate=5, d1=2, d2=2)
    close([point["described"], point["printed"]], [1.073707315529, 1.106930233018], 1e-8)
    assert at(3, d1=1, d2=3, printed_status="no_equilibrium")["arrival_rate"] == 4.5
    assert at(4, model="II", d1=2, d2=2, printed_status="no_equilibrium")["arrival_rate"] == 5.5
    close(at(7, arrival_rate=5, d1=1, d2=2)["printed"], 0.717, 1e-3)
    close(at(9, arrival_rate=5, d1=5, d2=2)["printed"], 0.121, 2e-3)
    assert tables[7].groupby(["arrival_rate", "d2"])["described"].std().max() < 1e-12
    assert set(tables[3]["printed_status"]) == {"ok", "no_equilibrium"}
    simulated = tables[3].dropna(subset="simulated")
    close(simulated["simulated"], simulated["described"], 0.05)


@pytest.mark.parametrize("name", [n for n in mf.__all__ if "```" in (getattr(mf, n).__doc__ or "")])
@pytest.mark.slow
def test_docstring(name, cli, capsys):
    text = inspect.getdoc(getattr(mf, name))
    example = textwrap.dedent(re.search(r"^ *```python.*```", text, re.MULTILINE | re.DOTALL)[0])
    assert "```text" in example, "An example must show what it prints."
    run_blocks(example, cli, capsys)


def test_the_reference_has_every_name():
    listed = re.findall(r"::: mfjax\.(\w+)", (ROOT / "docs/reference.md").read_text())
    assert {*listed} == {*mf.__all__}


def test_the_mathematics_is_rendered():
    """`make docs` builds the site. This gives one page the same extensions and the same hook."""
    pytest.importorskip("mkdocs", reason="`make test-oldest` leaves the manual's tools out")
    import markdown
    from mkdocs.config import load_config

    config = load_config(str(ROOT / "mkdocs.yml"))
    page = markdown.markdown(
        (ROOT / "docs/models.md").read_text(encoding="utf-8"),
        extensions=config.markdown_extensions,
        extension_configs=config.mdx_configs,
    )
    assert 'class="arithmatex"' in page
    page = config.hooks["docs/mathml.py"].on_page_content(page)
    assert "<mfrac>" in page
    assert 'class="arithmatex"' not in page
