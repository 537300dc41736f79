"""The files in deploy/, checked by the offline validators and against the real commands."""

import base64
import io
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
from datetime import date
from pathlib import Path

import pytest
import typer
import yaml
from broker.harness import small_market, write_scenario
from deployment.rehearsal import live_market, write_series
from support import ROOT, home, load

import gridbazaar
from gridbazaar.cli import app
from gridbazaar.deployment.agent_folders import read_agent_folders
from gridbazaar.deployment.deploy import deploy

DEPLOY = ROOT / "deploy"
MANIFESTS = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
UNITS = sorted((DEPLOY / "systemd").iterdir())


def tool(name, *arguments):
    found = shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name)
    if not found:
        pytest.skip(f"{name} is not installed")
    done = subprocess.run([found, *arguments], capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def objects():
    return [found for path in MANIFESTS for found in yaml.safe_load_all(path.read_text())]


def pods():
    return [found["spec"]["template"]["spec"] for found in objects() if "template" in found["spec"]]


def test_the_compose_file_follows_its_schema():
    tool("check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")


def test_the_manifests_and_a_sites_secrets_are_valid_and_fit_each_other(tmp_path):
    deploy(gridbazaar.load_scenario(small_market()), tmp_path / "site", None)
    [agents] = [found for found in objects() if found["kind"] == "StatefulSet"]
    count, script = agents["spec"]["replicas"], DEPLOY / "kubernetes" / "make-secrets.sh"
    (made := tmp_path / "secrets.yaml").write_text(
        tool("bash", script, tmp_path / "site", str(count))
    )
    secrets = {one["metadata"]["name"]: one["data"] for one in yaml.safe_load_all(made.read_text())}
    volumes = [volume for pod in pods() for volume in pod["volumes"] if "secret" in volume]
    assert {volume["secret"]["secretName"] for volume in volumes} == secrets.keys()
    hosted = []
    for pod in range(count):
        archive = secrets["gridbazaar-agents"][f"{agents['metadata']['name']}-{pod}.tar.gz"]
        with tarfile.open(fileobj=io.BytesIO(base64.b64decode(archive))) as folders:
            hosted += [name for name in folders.getnames() if name.endswith("secret.key")]
    assert sorted(hosted) == [f"./{name}/secret.key" for name in ("flat", "utility", "villa")]
    # The validator lets a kind that it does not know pass.
    kinds = {"Service", "Deployment", "StatefulSet", "Job", "PersistentVolumeClaim"}
    assert {found["kind"] for found in objects()} == kinds
    tool("kubernetes-validate", "--strict", made, *MANIFESTS)


def secrets_of(folder, market):
    deploy(gridbazaar.load_scenario(market), folder / "site", None)
    made = tool("bash", DEPLOY / "kubernetes" / "make-secrets.sh", folder / "site", "3")
    files = [item for one in yaml.safe_load_all(made) for item in one["data"].items()]
    return {name: base64.b64decode(content) for name, content in files}


def test_a_new_member_moves_nobody_to_another_pod(tmp_path):
    def pods_of(market):
        archives = {n: a for n, a in secrets_of(tmp_path, market).items() if "-agents-" in n}
        for pod, archive in archives.items():
            with tarfile.open(fileobj=io.BytesIO(archive)) as folders:
                yield from ((pod, name) for name in folders.getnames() if name.endswith(".key"))

    assert set(pods_of(small_market())) < set(pods_of(small_market(home("ann", load(1)))))


def test_an_aggregators_folder_takes_the_operators_place_in_its_areas_secrets(tmp_path):
    deploy(gridbazaar.load_scenario("microgrids"), tmp_path / "site", None)
    area = tmp_path / "site" / "areas" / "town"
    own = area / "agents" / "town"
    made = tool("bash", DEPLOY / "kubernetes" / "make-secrets.sh", area, "3", "town")
    secrets = {one["metadata"]["name"]: one["data"] for one in yaml.safe_load_all(made)}
    archive = base64.b64decode(secrets["gridbazaar-operator"]["operator.tar.gz"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as folder:
        assert folder.extractfile("./secret.key").read() == (own / "secret.key").read_bytes()


def test_the_pods_scripts_unpack_their_folders_again_and_keep_newer_data(tmp_path):
    def in_pod(name, container):
        script = container["command"][2].replace("/out/", f"{tmp_path}/{name}/")
        script = script.replace("/folders.tar.gz", f"{tmp_path}/secret/{name}.tar.gz")
        script = script.replace(" /secret/", f" {tmp_path}/secret/")
        return tool("sh", "-c", script.replace("exec ", "exec echo "))

    (tmp_path / "secret").mkdir()
    write_series(tmp_path / "prices.csv", [start := date(2027, 3, 1)])
    market = write_scenario(tmp_path, live_market(start))
    for name, content in secrets_of(tmp_path, market).items():
        (tmp_path / "secret" / name).write_bytes(content)
    agents, _, operator = pods()
    names = [f"gridbazaar-agents-{pod}" for pod in range(3)]
    for restarted in (False, True):
        in_pod("operator", operator["initContainers"][0])
        for name in names:
            in_pod(name, agents["initContainers"][0])
        [prices] = tmp_path.glob("gridbazaar-agents-*/site/utility/prices.csv")
        assert (prices.read_text() == "newer") == restarted
        prices.write_text("newer")
    started = " ".join(in_pod(name, agents["containers"][0]) for name in names)
    folders = [tmp_path / "operator" / "site", *map(Path, re.findall(r"\S+/site/\w+", started))]
    assert len(read_agent_folders(folders)) == 4


def test_one_service_builds_the_image():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert [name for name, service in services.items() if "build" in service] == ["broker"]


def test_systemd_accepts_the_units(tmp_path):
    # It checks that the program exists, so the copies name one that does.
    for unit in UNITS:
        text = unit.read_text().replace("/opt/gridbazaar/bin/gridbazaar", sys.executable)
        (tmp_path / unit.name.replace("@", "@flat-001")).write_text(text)
    said = tool("systemd-analyze", "verify", "--recursive-errors=no", *tmp_path.iterdir())
    assert "gridbazaar" not in said


def test_every_command_line_in_them_parses():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values()
    containers = [container for pod in pods() for container in pod["containers"]]
    lines = [
        shlex.join(one.get("args", [])) or " ".join(one["command"])
        for one in (*services, *containers)
    ]
    lines += [re.search("ExecStart=(.*)", unit.read_text())[1] for unit in UNITS]
    assert len(lines) == 10
    commands = typer.main.get_command(app).commands
    for line in lines:
        name, *arguments = shlex.split(re.sub(r"(?s)^.*?gridbazaar |\$OPTIONS", "", line))
        assert commands[name].make_context(name, arguments).params
