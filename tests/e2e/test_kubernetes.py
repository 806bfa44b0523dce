"""The shipped manifests fit the schemas, and their command lines work. No cluster is involved."""

import re

import kubernetes_validate
import pytest
import yaml

from support.binary import REPOSITORY, run
from support.daemon import daemon, dataset_config

MANIFESTS = REPOSITORY / "daemon/deploy/kubernetes"
NAMES = sorted(path.stem for path in MANIFESTS.glob("*.yaml"))


def documents(name):
    return list(yaml.safe_load_all((MANIFESTS / f"{name}.yaml").read_text()))


def pod(name):
    spec = documents(name)[-1]["spec"]
    return (spec["jobTemplate"]["spec"] if "jobTemplate" in spec else spec)["template"]["spec"]


def arguments(name, variables):
    return [
        re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], arg) for arg in pod(name)["containers"][0]["args"]
    ]


@pytest.mark.parametrize("version", ["1.31", "1.37"])
@pytest.mark.parametrize("name", NAMES)
def test_manifest_fits_the_strict_schema(name, version):
    for document in documents(name):
        kubernetes_validate.validate(document, version, strict=True)


def test_a_misspelt_key_fails_validation():
    job = documents("sharded-workers")[-1]
    job["spec"]["completionsMode"] = "Indexed"
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(job, "1.37", strict=True)


@pytest.mark.parametrize("name", NAMES)
def test_pod_runs_as_the_unprivileged_user_of_the_image(name):
    context = pod(name)["securityContext"]
    assert context["runAsNonRoot"]
    assert f"\nUSER {context['runAsUser']}:{context['runAsGroup']}\n" in (MANIFESTS.parent / "Dockerfile").read_text()


def test_the_sharded_jobs_compact_a_dataset(fragmented):
    settings, job = documents("sharded-workers")
    variables = settings["data"] | {"DATASET_URL": fragmented.url}
    for index in range(job["spec"]["completions"]):
        run(*arguments("sharded-workers", variables | {"SHARD": str(index)}))
    run(*arguments("sharded-orchestrator", variables))
    assert fragmented.worst_cell() == 1


def test_the_cron_job_compacts_a_dataset(fragmented):
    command, _url, *options = arguments("cronjob", {})
    run(command, fragmented.url, *options)
    assert fragmented.worst_cell() == 1


def test_the_deployment_has_a_valid_configuration(fragmented, tmp_path):
    text = documents("deployment")[0]["data"]["compactd.toml"]
    config = tmp_path / "compactd.toml"
    config.write_text(re.sub(r"s3://[^\"]+", fragmented.url, text))
    run("check-config", config)
    assert f':{pod("deployment")["containers"][0]["ports"][0]["containerPort"]}"' in text


@pytest.mark.parametrize("probe", ["livenessProbe", "readinessProbe"])
def test_the_daemon_answers_the_probe(fragmented, tmp_path, probe):
    with daemon(tmp_path, dataset_config(fragmented)) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        running.get(pod("deployment")["containers"][0][probe]["httpGet"]["path"])
