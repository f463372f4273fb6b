"""The manual's examples run, and its reference lists every public name."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxneuro as jn

DOCS = Path(__file__).parents[1] / "docs"
EXAMPLES = {
    page.name: re.findall(r"```(python|toml)\n(.*?)```", page.read_text("utf-8"), re.S) for page in DOCS.glob("*.md")
}


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(name for name, blocks in EXAMPLES.items() if blocks))
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jn": jn, "__name__": "example"}
    with jax.numpy_rank_promotion("allow"):
        for language, text in EXAMPLES[page]:
            if language == "toml":
                Path("network.toml").write_text(text)
            else:
                exec(text, names)
    assert len(names) > 3
    if page == "own-circuit.md":  # Brian2's rates, which are for one other draw of the wiring
        expected = [[2.0, 1.9, 5.2], [7.6, 7.7, 10.4], [14.6, 2.3, 11.1]]
        np.testing.assert_allclose([names["rest"][0], *names["driven"]], expected, atol=0.6)


def test_the_reference_is_complete():
    text = (DOCS / "reference.md").read_text("utf-8")
    assert [name for name in [*jn.__all__, *jn.plot.__all__] if f"`{name}`" not in text] == []
