import pytest

import msid


@pytest.fixture
def save(tmp_path):
    """Writes text or bytes to a file, line ends untouched, and returns its path."""

    def write(content, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def read(save):
    """The table in a text, as a dict of lists with None for a gap and dates as ISO text."""

    def run(content, **options):
        table = msid.read_table(save(content), **options)
        return {heading: [_plain(cell) for cell in table[heading]] for heading in table.columns}

    return run


def _plain(cell):
    if cell is None or cell != cell:
        return None
    return str(cell).removesuffix(" 00:00:00") if hasattr(cell, "year") else cell
