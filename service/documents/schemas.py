"""The shapes of the API's own documents. The engine defines requests and results."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, RootModel

from requote.engine.spec.batches import BatchResult
from requote.engine.spec.books import BookResult
from requote.engine.spec.fits import CalibrationResult
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import ComparisonResult, HedgeResult, Notice, QuoteResult


class RunningEstimate(BaseModel):
    price: float = Field(description="The estimate so far, in the trade's currency.")
    std_error: float = Field(description="Its standard error, in the same unit.")
    paths: int = Field(description="Paths simulated so far.")


class BatchProgress(BaseModel):
    done: int = Field(description="Quotes that have ended.")
    total: int = Field(description="Quotes in the batch.")


class BookProgress(BaseModel):
    stage: Literal["positions", "total", "scenarios", "tail"] = Field(
        description="Quoting the positions, or some again for the total's target; running all scenarios, or some again."
    )
    done: int = Field(description="Positions that this stage has dealt with.")
    total: int = Field(description="Positions that it has to deal with.")


class JobSummary(BaseModel):
    """A job without its answer."""

    model_config = ConfigDict(from_attributes=True)

    id: str = Field(description="Names the job in `/v1/jobs/{id}`.")
    kind: Literal["quote", "batch", "comparison", "partial_hedge", "calibration", "book"] = Field(
        description="What was asked for."
    )
    status: Literal["queued", "running", "succeeded", "failed", "cancelled"] = Field(
        description="The last three are final."
    )
    created_at: datetime | None = Field(
        None, description="When it was accepted. It may be null for an older release's."
    )
    ended_at: datetime | None = Field(None, description="When it ended; null until then.")


class Job(JobSummary):
    progress: RunningEstimate | BookProgress | BatchProgress | None = Field(
        description="While running, what is known so far."
    )
    result: QuoteResult | BatchResult | ComparisonResult | HedgeResult | CalibrationResult | BookResult | None = Field(
        description="The answer, once the job has succeeded. A cancelled batch keeps the quotes that had ended."
    )
    error: Problem | None = Field(description="The reason, if the job failed.")


class JobPage(BaseModel):
    jobs: list[JobSummary] = Field(description="The newest first.")
    next: str | None = Field(description="Send as `after` for the next page; null on the last.")


class JobRequest(RootModel[dict[str, Any]]):
    """The body of the POST that made a job, with its keys sorted."""


class Caller(BaseModel):
    caller: str = Field(description="Whose jobs, anchors, markets and books the API key reaches.")


class MarketVersion(BaseModel):
    """One version of a stored market."""

    name: str = Field(description="Names it in `/v1/markets/{name}`, and in a request's `market.stored`.")
    version: int = Field(description="It counts from 1, and rises with each PUT and each tick.")


class StoredMarket(MarketVersion):
    market: dict[str, Any] = Field(description="A book takes it as it is. Each surface has its spot and its time.")
    history: dict[str, Any] = Field(description="Likewise, with its fixings in order of time.")


class MarketList(BaseModel):
    markets: list[MarketVersion] = Field(description="The latest version of each, in the order of their names.")


class LiveBook(BaseModel):
    """A book that is valued whenever its market moves."""

    name: str = Field(description="Names it in `/v1/live-books/{name}`.")
    market: str = Field(description="The stored market that it follows.")
    version: int = Field(description="It counts from 1, and rises with each change. Valuations have `book_version`.")
    positions: int = Field(description="How many it holds.")


class LiveBookList(BaseModel):
    live_books: list[LiveBook] = Field(description="In the order of their names.")


class AnchorSummary(BaseModel):
    """The tightest stored price of one trade."""

    model_config = ConfigDict(from_attributes=True)

    id: str = Field(description="The trade's key, as in a result's `anchor.id`.")
    price: float = Field(description="The stored price, in the trade's currency.")
    std_error: float = Field(description="Its standard error, in the same unit.")
    seed: int = Field(description="The seed of the run that made it.")
    as_of: float | str = Field(description="Its valuation time: a date-time, or years.")
    refined: bool = Field(description="Whether an idle worker made it, and not a quote.")


class AnchorPage(BaseModel):
    anchors: list[AnchorSummary] = Field(description="One for each trade, in the order of their ids.")
    next: str | None = Field(description="Send as `after` for the next page; null on the last.")


class ScheduleTimes(BaseModel):
    """A stepped schedule, written out."""

    times: list[float | str] = Field(description="Dates, date-times or years, which a trade takes as they are.")
    warnings: list[Notice] = Field([], description="Those that a trade would get for it. Absent when there are none.")


class Health(BaseModel):
    status: Literal["ok"] = Field(default="ok", description="Anything else is an error response.")


class Readiness(Health):
    workers: int = Field(description="Worker processes that are warm and alive.")
