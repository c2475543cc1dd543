"""JUnit XML: one test case a model, which passes only where the exit code is 0."""

from collections import Counter
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from bdscan.report import audits, messages, rows, text
from bdscan.report.model import Audit, Report


def _case(report: Report, name: str) -> Element:
    case = Element("testcase", classname="bdscan", name=name, time=f"{report.cost.seconds:.3f}")
    if code := report.exit_code:
        message = messages.plain(" ".join([messages.headline(report), *report.reasons]))
        kind = "failure" if code == 1 else "error"
        body = SubElement(case, kind, type=report.verdict, message=message)
    else:
        body = SubElement(case, "system-out")
    body.text = text.render(report)
    return case


def render_audit(audit: Audit) -> str:
    codes = [report.exit_code for report in audit.models]
    totals = {
        "name": "bdscan",
        "tests": str(len(codes)),
        "failures": str(codes.count(1)),
        "errors": str(sum(code > 1 for code in codes)),
        "time": f"{sum(report.cost.seconds for report in audit.models):.3f}",
    }
    root = Element("testsuites", totals)
    suite = SubElement(root, "testsuite", totals, skipped="0")
    if time := audits.finished(audit.models):
        suite.set("timestamp", rows.moment(time).removesuffix("Z"))  # JUnit's has no zone
    seen: Counter[str] = Counter()
    for report in audit.models:
        name = messages.plain(report.model.path) or "model"
        seen[name] += 1  # readers keep only one case of a name
        suite.append(_case(report, name + f" ({seen[name]})" * (seen[name] > 1)))
    if audit.skipped:
        listed = (f"Skipped {messages.plain(audits.skipped(file))}\n" for file in audit.skipped)
        SubElement(suite, "system-out").text = "".join(listed)
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "us-ascii").decode()}\n'


def render(report: Report) -> str:
    return render_audit(Audit(models=[report]))
