"""How well, and by which techniques, a trade is to be priced."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from requote.engine.spec.base import ANY_CASE, NUMBER, Positive, Terms

MAX_SEED = 2**53 - 1
MAX_STEPS_PER_YEAR = 100_000

Resimulation = Literal["auto", "aligned", "mirrored", "off"]
SamplerName = Literal["pseudo", "sobol", "halton", "faure", "stratified", "latin_hypercube"]
Construction = Literal["incremental", "bridge", "pca"]
MomentMatching = Literal[
    "none", "normals_mean", "normals_variance", "prices_mean", "prices_variance", "covariance", "martingale"
]
ControlName = Literal[
    "underlying",
    "european",
    "moments",
    "geometric_asian",
    "call_spreads",
    "cosine_series",
    "delta_hedge",
    "gamma_hedge",
    "vega_hedge",
    "constant_volatility",
]
Conditioning = Literal[
    "none", "volatility_path", "barrier_hit", "barrier_step", "barrier_combined", "leading_factor", "common_factor"
]
GreekEstimator = Literal["auto", "pathwise", "likelihood_ratio", "central", "forward"]
EarlyExercise = Literal["regression", "random_tree", "bundling", "state_aggregation"]
Greek = Literal[
    "delta",
    "vega",
    "rho",
    "theta",
    "gamma",
    "vega_by_expiry",
    "cross_gamma",
    "vanna",
    "volga",
    "correlation",
    "dividend",
    "rho_by_pillar",
    "vega_by_bucket",
]
WantedGreeks = Annotated[list[Annotated[Greek, ANY_CASE]], Field(max_length=20)]


class Accuracy(Terms):
    """When to stop: at most one of three targets. The default is a standard error of 1e-4 of the trade's size."""

    std_error: Positive | None = None
    """The standard error to reach, in currency."""
    relative_error: Annotated[float, Field(ge=1e-12, le=1), NUMBER] | None = None
    """The standard error to reach, as a fraction of the price."""
    paths: Annotated[int, Field(ge=2, le=10**12), NUMBER] | None = None
    """The number of paths to run, counting both of an antithetic pair."""
    max_seconds: Annotated[float, Field(gt=0, le=3600), NUMBER] = 60.0
    """Seconds after which the best estimate so far returns, with `converged` false."""
    greeks: dict[Greek, Positive] | None = None
    """Standard errors to reach for some of the Greeks that are asked for, each for every asset."""

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        given = [name for name in ("std_error", "relative_error", "paths") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"Give one target, not {' and '.join(given)}.")
        if self.greeks and self.paths is not None:
            raise ValueError("A number of paths leaves no way to reach errors for the Greeks: give paths or greeks.")
        return self


class Method(Terms):
    """The techniques. The preset decides every field that is not named."""

    preset: Annotated[Literal["auto", "crude"], ANY_CASE] = "auto"
    """`auto` picks the fastest sound combination, a closed form included; `crude` turns everything off."""
    seed: Annotated[int, Field(ge=0, le=MAX_SEED), NUMBER] | None = None
    """0 to 2⁵³ − 1. By default one is drawn, and reported."""
    resimulation: Annotated[Resimulation, ANY_CASE] | None = None
    """Use the anchor when it helps (`auto`), whenever there is one (`aligned`, `mirrored`), or never (`off`)."""
    sampler: Annotated[SamplerName, ANY_CASE] | None = None
    """Where the draws come from."""
    construction: Annotated[Construction, ANY_CASE] | None = None
    """How draws become paths, which decides what the sampler's best dimensions control."""
    antithetic: bool | None = None
    """Pair each path with its mirror image."""
    importance_sampling: bool | None = None
    """Shift the drift towards the paths that pay."""
    closed_form: bool | None = None
    """Answer by formula."""
    moment_matching: Annotated[MomentMatching, ANY_CASE] | None = None
    """Force sample moments to their known values. Slightly biased, so never stored as an anchor."""
    controls: Annotated[list[Annotated[ControlName, ANY_CASE]], Field(max_length=20)] | None = None
    """Control variates, fitted together by regression."""
    conditioning: Annotated[Conditioning, ANY_CASE] | None = None
    """Integrate part of the payoff by formula."""
    steps_per_year: Annotated[int, Field(ge=1, le=MAX_STEPS_PER_YEAR), NUMBER] | None = None
    """Time steps a year, for models and hedges that need a grid."""
    greeks: Annotated[GreekEstimator, ANY_CASE] | None = None
    """The estimator of the Greeks."""
    bump: Positive | None = None
    """For `central` and `forward`: the shift of the spot, in currency. By default it suits the trade."""
    common_random_numbers: bool | None = None
    """For `central` and `forward`: price the bumped market on the same draws. True by default."""
    early_exercise: Annotated[EarlyExercise, ANY_CASE] | None = None
    """The method for Bermudan and American options."""
    branches: Annotated[int, Field(ge=2, le=10_000), NUMBER] | None = None
    """For `random_tree`: the branches at each node. By default 8 to 50, fewer the more exercise dates there are."""

    @property
    def coupling(self) -> Resimulation:
        """`resimulation`, with the preset's default."""
        return self.resimulation or ("auto" if self.preset == "auto" else "off")
