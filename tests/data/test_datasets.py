from importlib import resources

from bayesmf.datasets import penn_world_table


def test_penn_world_table():
    y = penn_world_table()
    assert list(y.sizes.items()) == [("year", 70), ("country", 22), ("variable", 9)]
    assert y.count() == 13_827
    assert y.min() > 0
    assert y.sel(year=1950, country="AUS", variable="rgdpna").round(4) == 127461.1953


def test_the_credit_travels_with_the_data():
    notice = (resources.files("bayesmf.data") / "bundled" / "NOTICE.md").read_text(encoding="utf-8")
    for text in (notice, str(penn_world_table().attrs), penn_world_table.__doc__):
        assert "Feenstra" in text
        assert "CC BY 4.0" in text
