import pytest

import fdejax as fx

TEXT = """\
format_version = 1
name = "lag"
order = "α"

[equations]
y = "-β*y(t - τ)"

[parameters]
"α" = 0.8
"τ" = 1.5
"β" = 2

[initial]
y = 1

[history]
y = "exp(t)"
"""
MODEL = fx.Model(
    {"y": "-β*y(t - τ)"}, {"α": 0.8, "τ": 1.5, "β": 2}, {"y": 1}, order="α", history={"y": "exp(t)"}, name="lag"
)


def load(tmp_path, contents):
    path = tmp_path / "model.toml"
    path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return fx.load_model(path)


@pytest.mark.parametrize(
    "contents",
    [
        TEXT,
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace('"τ" =', "τ ="),
        TEXT.replace(" = ", "\xa0= "),
        TEXT.removeprefix("format_version = 1\n"),
    ],
    ids=["format 1", "CRLF", "CR", "BOM", "UTF-16", "bare Greek key", "no-break space", "no version"],
)
def test_a_file_as_editors_save_it(tmp_path, contents):
    assert load(tmp_path, contents) == MODEL


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_that_does_not_look_like_prose(tmp_path, encoding):
    assert load(tmp_path, ("# ∂ᵅy/∂tᵅ\xa0≥ −β·y²\u200b ─────\n" + TEXT).encode(encoding)) == MODEL


@pytest.mark.parametrize("name", ["sirs", "si", "sis", "siqr"])
def test_built_ins_survive_writing(tmp_path, name):
    model = fx.load_model(name)
    assert model.name == name and model.infections
    assert load(tmp_path, model.to_toml()) == model


def test_a_greek_key_is_not_looked_for_in_a_string(tmp_path):
    name = "low, β = 0.3\xa0# and 'τ = 1'"
    assert load(tmp_path, MODEL.replace(name=name).to_toml().replace('"τ" =', "τ =")).name == name


def test_any_text_survives_writing(tmp_path):
    model = MODEL.replace(name='a "b" \\ \n [c] \x7f 🦠', order={"y": "α/2"})
    assert load(tmp_path, model.to_toml()) == model


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = 1", "format_version = 2", "Upgrade fdejax"),
        ("[history]", "[histories]", "Did you mean 'history'"),
        ("[initial]\ny = 1", "", r"no \[initial\] table"),
        ('"exp(t)"', "exp(t)", "needs quotes"),
        ('"exp(t)"', "“exp(t)”", "straight quotes"),
        ("0.8", "0,8", "with a point"),
        ("0.8", ".8", "zero before the point"),
        ("[initial]", "order = 1\n[initial]", "Move it above the first table"),
        ("-β*y", "-b*y", r"model\.toml: In the equation for y"),
        ("y = 1", "y = " + "[" * 5000, "nested too deeply"),
        ("y = 1", "y = 1\n" + "#" * (16 << 20), "limit of 16 MiB"),
    ],
    ids=range(11),
)
def test_a_slip_in_a_file(tmp_path, old, new, message):
    with pytest.raises(fx.FdejaxError, match=message):
        load(tmp_path, TEXT.replace(old, new))


def test_what_is_no_model_file(tmp_path):
    with pytest.raises(fx.FdejaxError, match="Save it as UTF-8"):
        load(tmp_path, TEXT.encode("cp1253"))
    for path, message in [(tmp_path, "Cannot read"), (tmp_path / "none.toml", "Cannot read"), ("SIRS", "'sirs'")]:
        with pytest.raises(fx.FdejaxError, match=message):
            fx.load_model(path)
