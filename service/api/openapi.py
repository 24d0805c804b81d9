"""The parts of the OpenAPI schema that FastAPI cannot see, because the routes read their bodies themselves."""

import json
from collections.abc import Iterable
from typing import Any, get_args

from fastapi import FastAPI
from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import models_json_schema

from requote.engine.books.request import BookRequest
from requote.engine.cases.requests import ComparisonRequest, HedgeRequest, QuoteRequest
from requote.engine.live.requests import BookChange, LiveBookRequest, MarketReference, MarketRequest, MarketTick
from requote.engine.spec.batches import MAX_BATCH
from requote.engine.spec.calibration import CalibrationRequest
from requote.engine.spec.problems import Problem
from requote.engine.spec.times import ScheduleRequest
from requote.service.api.problems import MEDIA_TYPE
from requote.service.documents.schemas import Job
from requote.service.examples import BOOK, EARLIER_MARKET, load_examples

_REFERENCE = "#/components/schemas/{model}"
_FIRST_EXAMPLE = "asian"
"""The one that /docs opens on: short, and an option with a price that a reader can judge."""
Schemas = dict[str, dict[str, Any]]


class BatchRequest(BaseModel):
    """Price many trades."""

    model_config = ConfigDict(extra="forbid")

    quotes: list[QuoteRequest] = Field(
        min_length=1, max_length=MAX_BATCH, description="Quotes to price. An invalid one fails alone."
    )


_BODIES: dict[tuple[str, str], type[BaseModel]] = {
    ("post", "/v1/quotes"): QuoteRequest,
    ("post", "/v1/batches"): BatchRequest,
    ("post", "/v1/comparisons"): ComparisonRequest,
    ("post", "/v1/partial-hedges"): HedgeRequest,
    ("post", "/v1/calibrations"): CalibrationRequest,
    ("post", "/v1/books"): BookRequest,
    ("post", "/v1/schedules"): ScheduleRequest,
    ("put", "/v1/markets/{name}"): MarketRequest,
    ("patch", "/v1/markets/{name}"): MarketTick,
    ("put", "/v1/live-books/{name}"): LiveBookRequest,
    ("patch", "/v1/live-books/{name}"): BookChange,
}
_IN_A_MARKET = (QuoteRequest, HedgeRequest, CalibrationRequest, BookRequest)

_MEANINGS = {
    401: "API keys are on, and none or a wrong one was sent.",
    403: "API keys are off, and the request came from another site or for an unknown host name.",
    404: "There is no such thing for this API key.",
    409: "The Idempotency-Key was used with another request, the job cannot be replayed, or the market is in use.",
    412: "If-Match is not the latest version. Nothing was changed.",
    413: "The body is too large.",
    415: "The body is not marked as application/json, or is compressed otherwise than by gzip.",
    422: "The request is invalid. `errors` names each field and cause.",
    429: "This caller has too many unfinished quotes. See Retry-After.",
    503: "Redis is away or full, or no worker is ready. See Retry-After.",
}


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    content = {MEDIA_TYPE: {"schema": {"$ref": _reference(Problem.__name__)}}}
    return {status: {"description": _MEANINGS[status], "content": content} for status in statuses}


def complete_schema(app: FastAPI) -> None:
    """Have `app` add the request bodies, their examples and the API key when its schema is first asked for."""
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        if app.openapi_schema is None:
            _complete(generate())
        return generate()

    app.openapi = openapi  # type: ignore[method-assign]


def _complete(schema: dict[str, Any]) -> None:
    models: list[type[BaseModel]] = [*_BODIES.values(), MarketReference, Problem]
    _, definitions = models_json_schema([(model, "validation") for model in models], ref_template=_REFERENCE)
    components = schema["components"]
    components["schemas"] = dict(sorted((definitions["$defs"] | components["schemas"]).items()))
    _offer_stored_markets(components["schemas"])
    _list_lone_words(components["schemas"])
    _name_unions(components["schemas"])
    _tell_jobs_apart(components["schemas"])
    components["securitySchemes"] = {"api_key": {"type": "http", "scheme": "bearer"}}
    for path, operations in schema["paths"].items():
        if path.startswith(("/v1/", "/metrics")):
            for operation in operations.values():
                operation["security"] = [{"api_key": []}, {}]

    examples = load_examples()
    examples = {_FIRST_EXAMPLE: examples[_FIRST_EXAMPLE]} | examples
    first = examples[_FIRST_EXAMPLE].request
    book, smile = (
        json.loads(BOOK.read_bytes()),
        [{"expiry": 1, "strike": k, "volatility": 20 / k} for k in (80, 100, 125)],
    )
    asset = book["market"]["assets"][0]
    made_up: dict[type[BaseModel], dict[str, Any]] = {
        BatchRequest: {"quotes": [first]},
        ComparisonRequest: {"quote": first},
        ScheduleRequest: {"start": "2027-01-29", "end": "2027-12-29", "every": "1M", "calendar": "XNYS"},
        CalibrationRequest: {"market": {"rate": 0.03, "assets": [{"spot": 100}]}, "quotes": smile},
        MarketRequest: {field: book[field] for field in ("market", "history") if field in book},
        MarketTick: {"assets": {asset["name"]: {"spot": asset["spot"] + 0.25}}},
        LiveBookRequest: {"market": {"stored": "desk"}, "positions": book["positions"], "greeks": ["delta"]},
        BookChange: {"positions": [book["positions"][0] | {"quantity": 10}]},
    }
    books = {"book": book, "book-with-its-gain": book | {"since": json.loads(EARLIER_MARKET.read_bytes())}}
    for (verb, path), model in _BODIES.items():
        requests = (
            books
            if model is BookRequest
            else {name: each.request for name, each in examples.items() if each.route == path}
        )
        shown = {name: {"value": request} for name, request in requests.items()}
        if not shown and model in made_up:
            shown = {"example": {"value": made_up[model]}}
        content = {"schema": {"$ref": _reference(model.__name__)}, "examples": shown}
        schema["paths"][path][verb]["requestBody"] = {"required": True, "content": {"application/json": content}}


def _offer_stored_markets(schemas: Schemas) -> None:
    """The engine's requests don't have them, since they are written out before it reads those."""
    for model in _IN_A_MARKET:
        market = schemas[model.__name__]["properties"]["market"]
        market["anyOf"] = [{"$ref": market.pop("$ref")}, {"$ref": _reference(MarketReference.__name__)}]
    since = schemas[BookRequest.__name__]["properties"]["since"]
    since["anyOf"].insert(1, {"$ref": _reference(MarketReference.__name__)})


def _reference(name: str) -> str:
    return _REFERENCE.format(model=name)


def _one_of(names: Iterable[str], tag: str, schemas: Schemas) -> dict[str, Any]:
    mapping = {schemas[name]["properties"][tag]["const"]: _reference(name) for name in names}
    members = [{"$ref": reference} for reference in mapping.values()]
    return {"oneOf": members, "discriminator": {"propertyName": tag, "mapping": mapping}}


def _fields(schemas: Schemas) -> list[dict[str, Any]]:
    """Each field's schema, and those of its alternatives."""
    fields = [each for schema in schemas.values() for each in schema.get("properties", {}).values()]
    return [shape for field in fields for shape in (field, *field.get("anyOf", []))]


def _list_lone_words(schemas: Schemas) -> None:
    """Given a bare `const` in a union, such as a strike's "floating", openapi-python-client refuses all else."""
    for field in _fields(schemas):
        if members := field.get("oneOf"):
            words = [each | {"enum": [each["const"]]} for each in members if "const" in each]
            field["oneOf"] = [each for each in members if "const" not in each] + words


def _name_unions(schemas: Schemas) -> None:
    """Products and models each become one type with a discriminator. Generators refuse a default on an inline union."""
    for name, field in (("Product", "product"), ("Model", "model")):
        members = schemas[QuoteRequest.__name__]["properties"][field]["oneOf"]
        for each in _fields(schemas):
            if each.get("oneOf") == members:
                del each["oneOf"]
                each["$ref"] = _reference(name)
        schemas[name] = _one_of((member["$ref"].rpartition("/")[2] for member in members), "type", schemas)


def _tell_jobs_apart(schemas: Schemas) -> None:
    """A job's `kind` says which result it has. `Job` keeps all its own fields, for clients that were built on them."""
    names = []
    kinds, results = (get_args(Job.model_fields[name].annotation) for name in ("kind", "result"))
    for kind, result in zip(kinds, results[:-1], strict=True):  # in one order, with None last
        names.append(f"{kind.title().replace('_', '')}Job")
        result_or_null = [{"$ref": _reference(result.__name__)}, {"type": "null"}]
        fields = {
            "kind": {"type": "string", "const": kind, "description": "What was asked for."},
            "result": {"anyOf": result_or_null, "description": "The answer, once there is one."},
        }
        schemas[names[-1]] = {"type": "object", "properties": fields, "required": list(fields)}
    union = _one_of(names, "kind", schemas)
    schemas[Job.__name__] |= {"allOf": [{"oneOf": union["oneOf"]}], "discriminator": union["discriminator"]}
