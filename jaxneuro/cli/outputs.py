"""A command's files: checked before the work, and written after it, elsewhere if need be."""

import contextlib
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import platformdirs

import jaxneuro as jn
from jaxneuro.errors import InputError
from jaxneuro.files import as_text, check_writable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Writer = Callable[[Path], None]


class Outputs:
    """Refuses, at once, files that cannot be written or that would overwrite an input or each other.

    A command's results end with its process. So a file that fails later is written to another disk, the others are
    still written, and the error comes when the `with` block ends.
    """

    def __init__(self, inputs: Iterable[Path], files: list[Path | None], figures: list[Path | None]) -> None:
        self._paths = [check_writable(path) for path in files + figures if path]
        self._written: list[Path] = []
        self._failures: list[str] = []
        self.spare(inputs)
        for path in filter(None, figures):
            import matplotlib as mpl

            from jaxneuro.plot.style import check_figure_path

            mpl.use("agg")
            check_figure_path(path)

    def spare(self, inputs: Iterable[Path]) -> None:
        """Call it again for inputs that are known only once folders and patterns have been expanded."""
        taken = {as_text(path.resolve()) for path in inputs}
        for path in self._paths:
            if as_text(path.resolve()) in taken:
                raise InputError(f"{path} is named twice: writing it would overwrite an input or another output.")
            taken.add(as_text(path.resolve()))

    def write(self, path: Path, writer: Writer, rescued_as: str | None = None) -> None:
        try:
            writer(path)
        except (OSError, InputError) as error:
            cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
            rescued = _rescue(rescued_as or path.name, writer)
            self._failures.append(f"{cause} It is in {rescued} instead." if rescued else cause)
        else:
            self._written.append(path)

    def table(self, path: Path, table: "pd.DataFrame") -> None:
        from jaxneuro.io.export import write_table

        # A workbook can also fail by being too small for the table.
        self.write(path, lambda place: write_table(table, place), rescued_as=f"{path.stem}.csv")

    def figure(self, path: Path, drawn: "Figure | Axes") -> None:
        self.write(path, lambda place: jn.plot.save(drawn, place))

    def __enter__(self) -> "Outputs":
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        """Whatever else went wrong, the user must learn where the results are."""
        for path in self._written:
            print(f"Wrote {path}")
        if self._failures:
            raise OSError("\n".join([*self._failures, *([str(error)] if error else [])]))


def _rescue(name: str, writer: Writer) -> Path | None:
    for parent in _other_disks():
        with contextlib.suppress(OSError):
            parent.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="jaxneuro-", dir=parent))
            with contextlib.suppress(OSError, InputError):
                writer(folder / name)
                return folder / name
            folder.rmdir()
    return None


def _other_disks() -> Iterator[Path]:
    """The home comes first, since a cluster may empty a node's temporary folder when the job ends."""
    yield platformdirs.user_data_path("jaxneuro")
    with contextlib.suppress(OSError):
        yield Path(tempfile.gettempdir())
