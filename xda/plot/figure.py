"""A figure that shows itself in a notebook without pyplot, which may never have been imported."""

from io import BytesIO

from matplotlib.figure import Figure


class Page(Figure):
    def _repr_png_(self) -> bytes:
        picture = BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()
