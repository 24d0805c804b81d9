"""What the `holidays` package lacks or has wrong, as found against `exchange_calendars`. Keys are its own codes."""

ALIASES = {
    **dict.fromkeys(["XTKS", "XOSE"], "XJPX"),
    **dict.fromkeys(["TARGET", "TARGET2", "T2", "EUTA"], "XECB"),
    **dict.fromkeys(["XASE", "ARCX", "BATS", "XCBO"], "XNYS"),
    **dict.fromkeys(["NASDAQ", "XNGS"], "XNAS"),
    "ASEX": "XATH",
    "CMES": "XCME",
    "XETRA": "XETR",
    "XKOS": "XKRX",
    "XMCE": "XMAD",
    "XTSX": "XTSE",
    "XVTX": "XSWX",
}
"""Other usual codes for the same business days."""

FIRST_YEARS = {
    "BVMF": 2016, "XATH": 2026, "XBKK": 2021, "XBOM": 2014, "XBUD": 2011, "XIST": 2007, "XJPX": 1999, "XKLS": 2011,
    "XMAD": 2011, "XNSE": 2014, "XPRA": 2006, "XSAU": 2026, "XSHE": 2007, "XSHG": 2007, "XTAI": 2016,
}  # fmt: skip
"""The package claims earlier years for these, but has them open on days when they were closed."""

LAST_YEARS = {
    "XBKK": 2033, "XBOM": 2035, "XBUD": 2028, "XBUE": 2029, "XKLS": 2027, "XNSE": 2035, "XNZE": 2035, "XPHS": 2028,
    "XTAI": 2033,
}  # fmt: skip
"""After these its tables of Hindu holidays end, or it lacks a holiday that the other source expects."""

_INDIA = "2014-04-24 2014-10-15 2019-04-29 2019-10-21 2024-01-22 2024-05-20 2024-11-20"

CLOSURES = {
    "BVMF": "2016-01-25 2016-12-30 2017-01-25 2017-11-20 2017-12-29 2018-01-25 2018-07-09 2018-11-20 2019-01-25 "
    "2019-07-09 2019-11-20 2021-01-25 2021-07-09",
    "XBOM": _INDIA,
    "XJPX": "2020-10-01",
    "XMAD": "2021-12-24 2021-12-31",
    "XMIL": "2019-08-15 2019-12-24 2019-12-31 2020-12-24 2020-12-31 2021-12-24 2021-12-31 2022-08-15",
    "XNSE": _INDIA,
    "XTAI": "2016-07-08 2016-09-27 2016-09-28 2019-08-09 2019-09-30 2023-08-03 2024-07-24 2024-07-25 2024-10-02 "
    "2024-10-03",
}
"""Days without trading that the package has as open: local holidays, elections, typhoons and an outage."""
