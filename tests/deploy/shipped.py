"""The files in deploy/, and a way to run a server on a copy of one."""

import subprocess
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def read(name):
    return (DEPLOY / name).read_text()


def adapted(name, replacements):
    """The file with each of these texts replaced. Each must be there, so that a test cannot drift from the file."""
    text = read(name)
    for old, new in replacements.items():
        assert old in text, f"{old} is not in {name}"
        text = text.replace(old, str(new))
    return text


def rules():
    return [rule for group in yaml.safe_load(read("prometheus/alerts.yml"))["groups"] for rule in group["rules"]]


def run(*command):
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=100)
    assert result.returncode == 0, result.stdout
    return result.stdout


def start(lab, *command):
    """Its output goes to pytest, which shows it when a test fails."""
    process = lab.stack.enter_context(subprocess.Popen(command))
    lab.stack.callback(process.terminate)
    return process
