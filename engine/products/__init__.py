"""The products. A new one is a file here and a line below."""

from engine.products.american import American
from engine.products.asian import Asian
from engine.products.barrier import Barrier
from engine.products.base import Product
from engine.products.bermudan import Bermudan
from engine.products.bonds import BondOption, ZeroCouponBond
from engine.products.cliquet import Cliquet
from engine.products.digital import Digital
from engine.products.european import European
from engine.products.lookback import Lookback

PRODUCTS: list[type[Product]] = [
    European,
    Digital,
    Asian,
    Cliquet,
    Barrier,
    Lookback,
    ZeroCouponBond,
    BondOption,
    Bermudan,
    American,
]
