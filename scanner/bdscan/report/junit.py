"""JUnit XML: one test case a model, which passes only where the exit code is 0."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from bdscan.report import messages, text
from bdscan.report.model import Report


def render(report: Report) -> str:
    code, seconds = report.exit_code, f"{report.cost.seconds:.3f}"
    counts = {"tests": "1", "failures": str(int(code == 1)), "errors": str(int(code > 1))}
    root = Element("testsuites", counts, name="bdscan", time=seconds)
    suite = SubElement(root, "testsuite", counts, name="bdscan", skipped="0", time=seconds)
    name = messages.plain(report.model.path)
    case = SubElement(suite, "testcase", classname="bdscan", name=name, time=seconds)
    if code:
        message = messages.plain(" ".join([messages.headline(report), *report.reasons]))
        kind = "failure" if code == 1 else "error"
        body = SubElement(case, kind, type=report.verdict, message=message)
    else:
        body = SubElement(case, "system-out")
    body.text = text.render(report)
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "us-ascii").decode()}\n'
