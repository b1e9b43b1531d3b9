import json

import numpy as np
import pytest
import yaml

import batfit_lab as bl
from batfit_lab.base.presets import read_option
from batfit_lab.cells.description import build_cell
from batfit_lab.cells.expression import parse_expression
from batfit_lab.cells.potential_table import read_potential

X = np.linspace(0.01, 0.99, 50)
GRAPHITE_V = 0.09 + 0.7 * np.exp(-20 * X) - 0.02 * X


def rows(separator=",", order=1, swap=False):
    pairs = np.column_stack([GRAPHITE_V, X] if swap else [X, GRAPHITE_V])[::order]
    return "\n".join(f"{a:.8f}{separator}{b:.8f}" for a, b in pairs)


@pytest.mark.parametrize(
    "text",
    [
        rows(),
        rows(order=-1),
        rows(swap=True),
        "Graphite, lot 7\n\nU [V],x\n" + rows(swap=True),
        "# measured at 25 °C\nx;U\n" + rows(";").replace(".", ","),
        rows(";").replace(".", ","),
        "x\tocp\n-\tV\n" + rows("\t") + "\n\n",
        rows("   "),
        "x,U [V],note\n" + rows().replace("\n", ",fine\n"),
    ],
)
def test_potential_tables_as_people_save_them(tmp_path, text):
    (tmp_path / "u.csv").write_text(text, "utf-8-sig")
    np.testing.assert_allclose(read_potential(tmp_path / "u.csv")(X), GRAPHITE_V, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,u\n" + "\n".join(f"{x},{3 + x}" for x in X), "does not fall"),
        ("x,u\n" + "\n".join(f"{100 * x},{4 - x}" for x in X), "from 0 to 1"),
        ("x,u\n0.1,4\n0.2,3.9", "at least 5"),
        (rows().replace("0.09", "0.O9", 1), "not a number"),
        (rows().replace("0.01", "about 0.01", 1), "line 1"),
    ],
)
def test_unusable_potential_tables_are_named(tmp_path, text, message):
    (tmp_path / "u.csv").write_text(text)
    with pytest.raises(bl.InputError, match=message):
        read_potential(tmp_path / "u.csv")


def test_a_yaml_cell_with_tables_matches_the_library_cell(tmp_path):
    description = read_option("cell", "xcel")
    for side, table in zip(
        ("anode", "cathode"), build_cell(description).tables.surface, strict=True
    ):
        points = np.column_stack([np.linspace(0, 1, len(table)), table[:, 0]])[16:-64:4]
        np.savetxt(tmp_path / f"{side}.csv", points, delimiter=",", header="x,potential_v")
        description[side]["potential_csv"] = f"{side}.csv"
    (tmp_path / "cell.yaml").write_text(yaml.safe_dump(description))
    own = bl.simulate(cell=tmp_path / "cell.yaml")
    assert np.abs(own.voltage_v - bl.simulate().voltage_v).mean() < 3e-4


def small_bpx():
    def electrode(ocp, low, high):
        return {
            "Particle radius [m]": 5e-6, "Thickness [m]": 6e-5, "Diffusivity [m2.s-1]": 1e-9,
            "OCP [V]": ocp, "Conductivity [S.m-1]": 1e3,
            "Surface area per unit volume [m-1]": 3.6e5,
            "Porosity": 0.3, "Transport efficiency": 0.2, "Minimum stoichiometry": low,
            "Maximum stoichiometry": high, "Maximum concentration [mol.m-3]": 30000,
            "Reaction rate constant [mol.m-2.s-1]": 2e-5,
        }  # fmt: skip

    parameters = {
        "Cell": {
            "Ambient temperature [K]": 298.15, "Nominal cell capacity [A.h]": 1.0,
            "Electrode area [m2]": 0.025,
            "Number of electrode pairs connected in parallel to make a cell": 2,
        },
        "Electrolyte": {
            "Initial concentration [mol.m-3]": 1200, "Cation transference number": 0.3,
            "Conductivity [S.m-1]": "x / 1000", "Diffusivity [m2.s-1]": 3e-10,
        },
        "Negative electrode": electrode("0.1 + exp(-50 * x)", 0.02, 0.8),
        "Positive electrode": electrode({"x": [1, 0], "y": [3.0, 4.5]}, 0.2, 0.95),
        "Separator": {"Thickness [m]": 2e-5, "Porosity": 0.5, "Transport efficiency": 0.3},
    }  # fmt: skip
    return {"Header": {"BPX": 0.4, "Model": "DFN"}, "Parameterisation": parameters}


def simulate_bpx(tmp_path, content):
    (tmp_path / "cell.json").write_text(json.dumps(content))
    return bl.simulate(cell={"bpx": str(tmp_path / "cell.json")})


def test_bpx_first_voltage_is_the_hand_calculated_one(tmp_path):
    reaction_a_m2, i0_a_m2 = 0.5 / (0.05 * 3.6e5 * 6e-5), 96485.33 * 2e-5 * np.sqrt(0.8 * 0.2)
    loss_v = 2 * (2 * 8.3145 * 298.15 / 96485.33) * np.arcsinh(reaction_a_m2 / (2 * i0_a_m2))
    first_v = simulate_bpx(tmp_path, small_bpx()).voltage_v[0, 0, 0]
    assert first_v == pytest.approx(4.2 - 0.1 - loss_v, abs=1e-5)


def test_bpx_version_1_gives_the_same_cell(tmp_path):
    content = small_bpx()
    del content["Parameterisation"]["Electrolyte"]["Initial concentration [mol.m-3]"]
    content["State"] = {"Initial conditions": {"Initial electrolyte concentration [mol.m-3]": 1200}}
    old, new = (simulate_bpx(tmp_path, each).voltage_v for each in (small_bpx(), content))
    np.testing.assert_array_equal(old, new)


def test_bpx_expressions_are_not_run(tmp_path):
    content, marker = small_bpx(), tmp_path / "ran"
    content["Parameterisation"]["Negative electrode"]["OCP [V]"] = f"open({str(marker)!r}, 'w')"
    with pytest.raises(bl.InputError, match="not allowed"):
        simulate_bpx(tmp_path, content)
    assert not marker.exists()


@pytest.mark.parametrize(
    "text", ["x.real", "[x]", "y", "exp(x, x)", "lambda: 1", "(" * 5000, "x; x"]
)
def test_expressions_are_arithmetic_only(text):
    with pytest.raises(ValueError, match="not"):
        parse_expression(text)
