"""Requests generated from the OpenAPI schema get documented answers: no 500, no NaN, no accepted job that fails."""

import json

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from requote.service.api.app import create_app
from tests.marks import slow

pytestmark = pytest.mark.xdist_group("service")

SCHEMA = schemathesis.openapi.from_dict(create_app().openapi())
OPERATIONS = [result.ok() for result in SCHEMA.get_all_operations()]
# Not that valid data is accepted, nor invalid refused: the schema cannot say that a cap lies above its floor, and
# the API reads "100" as 100.
CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]


def refuse_constant(name):
    raise AssertionError(f"{name} in a response")


@pytest.mark.parametrize("examples", [7, slow(15)])
@pytest.mark.parametrize(
    ("operation", "mode"),
    [
        pytest.param(operation, mode, id=f"{operation.label} {mode.value}")
        for operation in OPERATIONS
        for mode in GenerationMode
        if mode == GenerationMode.POSITIVE or len(operation.query)  # the others take nothing that could be wrong
    ],
)
def test_generated_requests_get_documented_answers(service, operation, mode, examples):
    @given(case=operation.as_strategy(generation_mode=mode))
    @settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    def check(case):
        if case.method == "POST" and mode == GenerationMode.POSITIVE:
            case.query = {"wait": 0.3}
        response = case.call_and_validate(base_url=service.url, checks=CHECKS)
        if response.content and "json" in response.headers.get("content-type", [""])[0]:
            answer = json.loads(response.content, parse_constant=refuse_constant)
            if response.status_code == 202 and "id" in answer:
                answer = service.client.delete(f"/v1/jobs/{answer['id']}").json()
            assert answer.get("status") != "failed", answer
            assert "urn:requote:internal-error" not in json.dumps(answer)  # nor a quote within a batch

    check()
