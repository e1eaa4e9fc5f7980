"""Static checks of deploy/. Nothing here builds an image or starts a container."""

import re
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import pytest
import yaml

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
MANIFESTS = sorted(
    set(DEPLOY.glob("kubernetes/*.yaml")) - {DEPLOY / "kubernetes/kustomization.yaml"}
)
RESOURCES = [each for path in MANIFESTS for each in yaml.safe_load_all(path.read_text())]
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
CRD = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"


def check(tool, *arguments):
    command = [Path(sys.executable).with_name(tool), *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def mappings(tree):
    """Every mapping in a YAML document, at any depth."""
    if isinstance(tree, dict):
        yield tree
        tree = list(tree.values())
    for branch in tree if isinstance(tree, list) else []:
        yield from mappings(branch)


def test_dockerfile():
    check("hadolint", DEPLOY / "Dockerfile")
    text = (DEPLOY / "Dockerfile").read_text()
    assert re.findall(r"^USER (.*)", text, re.MULTILINE)[-1] == "1000:1000"
    for sources in re.findall(r"^COPY (?!--from)(.*) \S+$", text, re.MULTILINE):
        for source in sources.split():
            assert (DEPLOY.parent / source).exists()
            assert f"!{source}" in (DEPLOY.parent / ".dockerignore").read_text()


def test_compose():
    check("check-jsonschema", "--builtin-schema", "vendor.compose-spec", *DEPLOY.glob("compose*"))
    for service in SERVICES.values():
        assert set(service.get("depends_on", [])) <= set(SERVICES)
    for addition in DEPLOY.glob("compose.*.yaml"):
        assert set(yaml.safe_load(addition.read_text())["services"]) < set(SERVICES)
    used = set(re.findall(r"\$\{(\w+)", (DEPLOY / "compose.yaml").read_text()))
    assert used == set(re.findall(r"^(\w+)=", (DEPLOY / "env.example").read_text(), re.MULTILINE))


def test_kubernetes(tmp_path):
    built_in = tmp_path / "built-in.yaml"
    built_in.write_text(yaml.dump_all(each for each in RESOURCES if each["kind"] != "DaskCluster"))
    check("kubernetes-validate", "--strict", built_in)
    listed = yaml.safe_load((DEPLOY / "kubernetes/kustomization.yaml").read_text())["resources"]
    assert sorted(listed) == [path.name for path in MANIFESTS]


def test_dask_cluster():
    text = distribution("dask-kubernetes").locate_file(CRD).read_text()
    schema = yaml.load(text, yaml.CSafeLoader)["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
    schema = schema["properties"]["spec"]
    for part in list(mappings(schema)):
        if part.get("type") == "object" and "properties" in part:
            part["additionalProperties"] = False  # the schema itself lets misspelt keys pass
    (cluster,) = (each["spec"] for each in RESOURCES if each["kind"] == "DaskCluster")
    validator = jsonschema.Draft202012Validator(schema)  # validate() would check the huge schema
    validator.validate(cluster)
    with pytest.raises(jsonschema.ValidationError):
        validator.validate(cluster | {"worker": cluster["worker"] | {"replica": 1}})


def test_edits_of_the_configuration_arrive():
    """Only a mounted folder shows a file that an editor or a ConfigMap has replaced."""
    (link,) = re.findall(r"ln -s (\S+) /plant/plant.toml", (DEPLOY / "Dockerfile").read_text())
    folder = f"/plant/{Path(link).parent}"
    mounts = [part for part in mappings(RESOURCES) if "mountPath" in part]
    assert {"name": "plant", "mountPath": folder, "readOnly": True} in mounts
    assert not any("subPath" in each for each in mounts)
    assert configuration_mount(CNFLOW_CONFIG="/srv/config") == ["/srv/config", folder]


def configuration_mount(**variables):
    """Its source and its target. Compose expands variables as a shell does."""
    mount = SERVICES["worker"]["volumes"][-1]
    command = ["/bin/sh", "-c", f"echo {mount['source']} {mount['target']}"]
    return subprocess.check_output(command, env=variables, text=True).split()


def test_both_kinds_of_worker_have_the_secrets_and_the_scheduler_has_none():
    services = yaml.safe_load((DEPLOY / "compose.s3.yaml").read_text())["services"]
    given = {name: each["env_file"] for name, each in services.items()}
    assert given == {"worker": ["stores.env"], "dask-worker": ["stores.env"]}
    stores = {"secretRef": {"name": "stores", "optional": True}}
    holders = [part["name"] for part in mappings(RESOURCES) if stores in part.get("envFrom", [])]
    assert holders == ["worker", "worker"]


def test_no_port_is_public():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports == ["127.0.0.1:4200:4200"]
    assert not any(each["kind"] == "Ingress" for each in RESOURCES)
    for part in mappings(RESOURCES):
        assert part.get("type") not in ("NodePort", "LoadBalancer")
        assert not {"hostPort", "hostNetwork"} & set(part)
        assert "containers" not in part or part["securityContext"]["runAsNonRoot"]


def test_the_api_needs_a_password_and_none_is_committed():
    secret = re.compile("PASSWORD|AUTH_STRING|CONNECTION_URL")
    compose = [pair for each in SERVICES.values() for pair in each.get("environment", {}).items()]
    kubernetes = [
        (part["name"], part.get("value")) for part in mappings(RESOURCES) if "name" in part
    ]
    for variables in (compose, kubernetes):
        assert "PREFECT_SERVER_API_AUTH_STRING" in dict(variables)
        for name, value in variables:
            if secret.search(name) and value is not None:
                assert re.search(r"\$\{\w+_PASSWORD:\?|\$\(\w+_PASSWORD\)", value), name
    assert not any(each["kind"] == "Secret" for each in RESOURCES)
    assert not re.search(r"PASSWORD=\S", (DEPLOY / "env.example").read_text())
