import pytest

import jaxneuro as jn
from jaxneuro.plot.style import legend, literal, panels


def test_a_users_label_stays_text(tmp_path):
    figure, (ax,) = panels()
    for label in (r"$\notacommand$", "_hidden"):
        ax.plot([0, 1], label=literal(label))
    legend(ax)
    assert len(ax.get_legend().get_texts()) == 2
    jn.plot.save(figure, tmp_path / "labels.png")  # which would fail on the first as mathematics
    with pytest.raises(jn.InputError, match="figure format"):
        jn.plot.save(figure, tmp_path / "labels.docx")
