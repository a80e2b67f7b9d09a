"""A Matplotlib figure that a notebook shows even if pyplot was never imported."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """It belongs to no window, so it needs no screen and is freed like any other object."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()
