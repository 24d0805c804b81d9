import json

import pytest

from requote.service.api.app import create_app
from tests.clients.contract import SNAPSHOT, breaking_changes

GONE = object()


@pytest.fixture(scope="module")
def schema():
    return create_app().openapi()


def promised():
    return json.loads(SNAPSHOT.read_bytes())


def changed(path, value):
    """The snapshot with one entry set or removed. `path` starts at a route or a model."""
    document = promised()
    node = document["paths"] if path.startswith("/") else document["components"]["schemas"]
    *parents, last = (int(key) if key.isdigit() and len(key) < 3 else key for key in path.split("."))
    for key in parents:
        node = node[key]
    if value is GONE:
        del node[last]
    else:
        node[last] = value(node[last]) if callable(value) else value
    return document


def test_schema_keeps_every_promise_of_the_snapshot(schema):
    assert breaking_changes(promised(), schema) == []


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("/v2/quotes", {"post": {"responses": {}}}),
        ("/v1/quotes.post.responses.418", {}),
        ("/v1/quotes.post.parameters", lambda old: [*old, {"in": "query", "name": "priority", "schema": {}}]),
        ("AssetTerms.properties.sector", {"type": "string"}),
        ("AssetTerms.properties.spot.maximum", 1e18),
        ("AssetTerms.required", ["spot"]),
        ("Accuracy.properties.paths.anyOf.0.type", "number"),
        ("Method.properties.preset.enum", lambda old: [*old, "thorough"]),
        ("Product.oneOf", lambda old: [{"type": "object", "required": ["coupon"]}, *old]),
        ("QuoteResult.properties.venue", {"type": "string"}),
        ("QuoteResult.required", lambda old: [*old, "warnings"]),
        ("Job.properties.kind.enum", lambda old: [*old, "ladder"]),
    ],
)
def test_additions_and_loosenings_pass(path, value):
    assert breaking_changes(promised(), changed(path, value)) == []


@pytest.mark.parametrize(
    ("path", "value", "finding"),
    [
        ("/v1/batches", GONE, "POST /v1/batches is gone"),
        ("/v1/jobs/{id}.delete", GONE, "DELETE /v1/jobs/{id} is gone"),
        ("/v1/quotes.post.responses.202", GONE, "202 is gone"),
        ("/v1/quotes.post.parameters.0", GONE, "query:wait is gone"),
        ("/v1/quotes.post.parameters.0.required", True, "query:wait is now required"),
        ("/v1/quotes.post.parameters.0.schema.maximum", 30, "query:wait has a tighter maximum"),
        ("/v1/quotes.post.parameters.0.schema.default", 0, "query:wait has another default"),
        ("AssetTerms.properties.dividends", GONE, "market.assets[].dividends is gone"),
        ("AssetTerms.properties.spot.minimum", 1, "spot has a tighter minimum"),
        ("AssetTerms.properties.spot.type", "integer", "spot can no longer be number"),
        ("AssetTerms.properties.name.anyOf.0.pattern", "^[A-Z]+$", "name has a tighter pattern"),
        ("AssetTerms.properties.name.anyOf.1", GONE, "name can no longer be null"),
        ("AssetTerms.required", lambda old: [*old, "name"], "name is now required"),
        ("MarketTerms.properties.assets.maxItems", 10, "assets has a tighter maxItems"),
        ("Method.properties.preset.enum", ["auto"], "preset can no longer be crude"),
        ("Product.oneOf.0", GONE, "product.type can no longer be european"),
        ("QuoteResult.properties.seed", GONE, "quotes[].result.seed is gone"),
        ("QuoteResult.required", lambda old: old[1:], "price may now be absent"),
        ("Job.properties.id", lambda old: {"anyOf": [old, {"type": "null"}]}, "id may now be null"),
        ("Estimate.properties.value.type", "string", "value can no longer be number"),
    ],
)
def test_removals_and_tightenings_fail(path, value, finding):
    found = breaking_changes(promised(), changed(path, value))
    assert any(finding in line for line in found), found


def test_every_field_route_and_parameter_has_a_description(schema):
    described = {
        f"{model}.{name}": field
        for model, shape in schema["components"]["schemas"].items()
        for name, field in shape.get("properties", {}).items()
    }
    for path, operations in schema["paths"].items():
        for verb, operation in operations.items():
            described[f"{verb} {path}"] = operation
            described |= {f"{verb} {path} {each['name']}": each for each in operation.get("parameters", [])}
    assert "AssetTerms.spot" in described
    assert [name for name, each in described.items() if not each.get("description", "").strip()] == []
