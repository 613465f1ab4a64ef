"""The page, as a reader uses it in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from report import sample_fits as fits

from msid.report import page

# Works the controls as a reader would, and leaves what it then sees in the document.
READER = """<script>
const seen = STEPS.map(([x, y, level]) => {
  for (const [id, value] of Object.entries({x, y, level})) {
    const control = document.getElementById(id);
    const option = [...(control.options ?? [])].find((o) => o.text === value);
    control.value = option ? option.value : value;
    control.dispatchEvent(new Event("input", {bubbles: true}));
  }
  const all = (query) => [...document.querySelectorAll(query)];
  const ticks = (anchor, key) => all(`svg text[text-anchor=${anchor}]:not(.name)`)
    .map((t) => [Number(t.getAttribute(key)), Number(t.textContent.replaceAll("−", "-"))]);
  return {
    paths: Object.fromEntries(all("[id$=-outline]").map((p) => [p.id, p.getAttribute("d")])),
    ticks: [ticks("middle", "x"), ticks("end", "y").map(([y, value]) => [y - 4, value])],
    names: all("svg .name").map((t) => t.textContent),
    disabled: all("#x option:disabled").map((o) => o.text),
    caption: document.getElementById("caption").textContent,
    images: all("img").map((image) => image.naturalWidth),
    heading: document.querySelector("h1").textContent,
    title: document.title,
  };
});
const result = document.body.appendChild(document.createElement("output"));
result.textContent = JSON.stringify(seen);
</script>"""


def read(content, steps, folder):
    names = ("chromium", "chromium-browser", "google-chrome")
    browser = next(filter(None, map(shutil.which, names)), None)
    if browser is None:
        pytest.skip("there is no Chromium")
    script = READER.replace("STEPS", json.dumps(steps).replace("<", r"\u003c"))
    script = script.replace("<script>", "<script>onload = () => {").replace("</s", "};</s")
    path = folder / "page.html"
    path.write_text(content.replace("</body>", f"{script}</body>"), encoding="utf-8")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --dump-dom"
    )
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={folder / 'profile'}", path.as_uri()]
    document = subprocess.run(command, capture_output=True, timeout=180, check=True).stdout.decode()
    return json.loads(html.unescape(re.search("<output>(.*)</output>", document)[1]))


def points(seen, kind):
    """An outline in the parameters' own units, read off the printed ticks."""
    pixels = np.array(re.findall(r"([-\d.]+),([-\d.]+)", seen["paths"][f"{kind}-outline"]), float)
    scales = [np.polyfit(*np.transpose(ticks), 1) for ticks in seen["ticks"]]
    return np.column_stack(
        [np.polyval(scale, at) for scale, at in zip(scales, pixels.T, strict=True)]
    )


def assert_on_the_ellipse(seen, kind, fit, names, level):
    covariance = fit.record.robust if kind == "robust" else fit.record.covariance
    shift = points(seen, kind) - fit.params[names].to_numpy()
    distances = np.einsum("ij,jk,ik->i", shift, np.linalg.inv(covariance.matrix(names)), shift)
    radius = fit.ellipsoid(names, level, robust=kind == "robust").radius
    np.testing.assert_allclose(distances, radius**2, rtol=5e-3)


def test_markup_stays_text_and_both_ellipses_follow_the_controls(tmp_path):
    fit, names = fits.hostile(), [fits.FORMULA, fits.MARKUP]
    content = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert not re.search(r"""(src|href)=["'](?!data:)|url\(|@import|https?:""", content)
    assert "{{ 7 * 191 }}" in content
    steps = [[*names, 95], [*names[::-1], 68.3], [names[0], names[0], 95], [*names, 100]]
    first, second, same, beyond = read(content, steps, tmp_path)
    assert first["names"] == names
    assert first["heading"] == first["title"] == f"{fits.MARKUP} {fits.FORMULA}"
    assert len(first["images"]) == 6
    assert min(first["images"]) > 500
    for kind in ("classical", "robust"):
        assert_on_the_ellipse(first, kind, fit, names, 0.95)
        assert_on_the_ellipse(second, kind, fit, names[::-1], 0.683)
    assert (same["paths"], beyond["paths"]) == ({}, {})
    assert "two different" in same["caption"]
    assert "Choose a level" in beyond["caption"]


def test_the_contour_appears_at_its_own_level_only(tmp_path):
    fit = fits.studied()
    own, other = read(
        page.html(fit.record, pictures=[]), [["c", "k", 95], ["c", "k", 90]], tmp_path
    )
    wanted = fit.record.contours[0].points[:, ::-1]
    np.testing.assert_allclose(points(own, "contour")[:-1], wanted, atol=1e-4)
    assert list(other["paths"]) == ["classical-outline"]


def test_any_two_of_many_parameters_can_be_picked(tmp_path):
    fit, names = fits.experiments(150), ["a[run 149]", "k"]
    (seen,) = read(page.html(fit.record, pictures=[]), [[*names, 99]], tmp_path)
    assert_on_the_ellipse(seen, "classical", fit, names, 0.99)


def test_a_parameter_without_an_error_cannot_be_picked(tmp_path):
    (seen,) = read(page.html(fits.awkward().record, pictures=[]), [["k", "c", 95]], tmp_path)
    reasons = ["u (not identified)", "v (not identified)", "g (at lower bound)", "h (fixed)"]
    assert seen["disabled"] == reasons


def test_the_page_of_a_failed_fit_says_so_and_draws_nothing():
    content = page.html(fits.failed().record)
    assert "Not converged" in content
    assert "<script" not in content
    assert "<img" not in content
