import json

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import FAULTS, cli, steps_table

import batfit_lab as bl
from batfit_lab.base.presets import read_option
from batfit_lab.cells.description import build_cell
from batfit_lab.cells.expression import parse_expression
from batfit_lab.cells.potential_table import read_table
from batfit_lab.cyclers.half_cells import read_half_cell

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
    np.testing.assert_allclose(read_table(tmp_path / "u.csv").potential()(X), GRAPHITE_V, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,u\n" + "\n".join(f"{x},{3.5 + 0.3 * np.sin(40 * x)}" for x in X), "does not fall"),
        ("x,u\n0.1,4\n0.2,3.9", "at least 5"),
        (rows().replace("0.09", "0.O9", 1), "not a number"),
        (rows().replace("0.01", "about 0.01", 1), "line 1"),
    ],
)
def test_unusable_potential_tables_are_named(tmp_path, text, message):
    (tmp_path / "u.csv").write_text(text)
    with pytest.raises(bl.InputError, match=message):
        read_table(tmp_path / "u.csv").potential()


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


CATHODE_V = 4.3 - X - 0.3 * X**8


@pytest.mark.parametrize(
    ("columns", "taken"),
    [
        ({"normalizedCapacity": 1 - X, "voltage": CATHODE_V}, "taken out"),
        ({"x": 100 * X, "U [mV]": 1e3 * CATHODE_V}, "per cent"),
        (
            {"": range(50), "SOC (%)": 100 - 100 * X, "Voltage": CATHODE_V},
            "per cent and as lithium",
        ),
        ({"Index": range(50), "Ewe/V": CATHODE_V, "x": X, "dQ/dV": X}, ""),
    ],
)
def test_half_cell_tables_as_labs_keep_them(tmp_path, columns, taken):
    pd.DataFrame(columns).to_csv(tmp_path / "u.csv", index=False)
    table = read_table(tmp_path / "u.csv")
    np.testing.assert_allclose(table.potential()(X), CATHODE_V, atol=1e-6)
    assert taken in table.taken


def test_capacity_in_a_table_or_in_a_log_runs_from_empty_to_full(tmp_path):
    share = np.linspace(0, 1, 50)
    pd.DataFrame({"Q (mAh)": 0.8 * share, "V": 3.3 + share}).to_csv(tmp_path / "q.csv", index=False)
    log = steps_table((9e4, 1e-4, 3.31, 4.31, 50, 1), (9e4, -1e-4, 4.29, 3.29, 50, 1))
    log.to_csv(tmp_path / "log.csv", index=False)
    for name in ("q.csv", "log.csv"):
        np.testing.assert_allclose(
            read_half_cell(tmp_path / name).potential()(X), 4.3 - X, atol=1e-6
        )
    assert read_half_cell(tmp_path / "log.csv", "lithiation").potential()(0.5) == pytest.approx(
        3.79
    )


def test_the_faulty_tables():
    for name in ("potential_cathode_by_soc.csv", "potential_indexed_per_cent.csv"):
        assert read_half_cell(FAULTS / name).potential()(np.array([0, 1])) == pytest.approx(
            [4.3, 3.1]
        )
    repeated = read_half_cell(FAULTS / "potential_repeated_x_at_steep_end.csv")
    assert repeated.potential()(0.0) == pytest.approx(1.03)
    with pytest.warns(bl.TrustWarning, match="line 3"):
        read_half_cell(FAULTS / "potential_error_cell.csv")


def test_every_measured_half_cell_loads(shared_data):
    for file in (*shared_data.glob("half_cells/*.gz"), *shared_data.glob("p45b/*ode.csv")):
        table = pd.read_csv(file)
        x = np.where(
            table["voltage"] > 2, 1 - table["normalizedCapacity"], table["normalizedCapacity"]
        )
        assert np.median(np.abs(read_half_cell(file).potential()(x) - table["voltage"])) < 3e-3, (
            file
        )


def fault(name, **options):
    step = {"direction": "discharge", "c_rate": 0.5, "cutoff_v": 2.7, "time_limit_s": 9000}
    return bl.simulate(
        cell={"bpx": str(FAULTS / f"bpx_{name}.json")}, protocol={"d": step}, **options
    )


def test_what_a_bpx_file_says_is_applied_or_refused():
    clean = fault("clean_reference")
    assert (clean.t_end_s[0, 0], clean.voltage_v[0, 0, 0]) == pytest.approx((7061, 4.150), rel=2e-4)
    assert clean.voltage_v[0, 0, 0] - fault("contact_resistance").voltage_v[
        0, 0, 0
    ] == pytest.approx(0.0625)
    with pytest.warns(bl.TrustWarning, match="last slope"):
        assert fault("short_table").t_end_s[0, 0] < 7171  # held flat, it gave 7172 s
    branches = fault("placeholder_ocp")
    assert np.median(clean.voltage_v - branches.voltage_v) == pytest.approx(0.01, abs=0.003)
    with pytest.raises(bl.InputError, match="does not fall"):
        fault("cathode_table_by_soc")


def test_bpx_values_that_are_not_applied_are_named_and_a_placeholder_is_refused(tmp_path):
    content = small_bpx()
    content["Parameterisation"]["User-defined"] = {"SEI resistance": 1, "description": "mine"}
    with pytest.warns(bl.TrustWarning, match="not applied: SEI resistance"):
        simulate_bpx(tmp_path, content)
    content["Parameterisation"]["Negative electrode"]["OCP [V]"] = 0
    with pytest.raises(bl.InputError, match="constant"):
        simulate_bpx(tmp_path, content)


@pytest.mark.parametrize("n_materials", [1, 2])
def test_bpx_for_an_spm_with_a_particle_block(tmp_path, n_materials):
    content = small_bpx()
    parameters = content["Parameterisation"]
    del parameters["Electrolyte"], parameters["Separator"]
    anode = parameters["Negative electrode"]
    anode["Surface area per unit volume [m-1]"] /= n_materials
    particles = {f"Graphite {k}": anode for k in range(n_materials)}
    parameters["Negative electrode"] = {"Thickness [m]": 6e-5, "Particle": particles}
    found, full = (simulate_bpx(tmp_path, each).voltage_v for each in (content, small_bpx()))
    assert np.abs(found - full).mean() < 1e-4


def test_bpx_with_an_open_separator_and_a_thermodynamic_factor(tmp_path):
    def end_v(porosity, factor):
        content = small_bpx()
        content["Parameterisation"]["Separator"]["Porosity"] = porosity
        content["Parameterisation"]["User-defined"] = {"Thermodynamic factor": factor}
        (tmp_path / "cell.json").write_text(json.dumps(content))
        cell = {"bpx": str(tmp_path / "cell.json")}
        return bl.replay([0, 30], [-2, -2], physics="spme", cell=cell)[0, -1]

    assert end_v(1, 1) == pytest.approx(end_v(0.9999, 1), abs=1e-3)  # on another mesh
    assert end_v(1, 3) < end_v(1, 1) - 0.002


def test_bpx_is_run_at_its_ambient_temperature_and_takes_zeros_that_are_valid(tmp_path):
    def run(initial_k, ambient_k, **state):
        content = small_bpx()
        content["Parameterisation"]["Negative electrode"]["OCP hysteresis decay constant"] = 0
        content["State"] = state | {
            "Initial conditions": {"Initial temperature [K]": initial_k},
            "Thermal environment": {"Ambient temperature [K]": ambient_k},
        }
        return simulate_bpx(tmp_path, content).voltage_v

    no_loss = {"LLI": 0, "LAM: Negative electrode": {"Primary": 0, "Secondary": 0}}
    np.testing.assert_array_equal(run(280, 310, Degradation=no_loss), run(310, 310))
    assert np.abs(run(310, 280) - run(310, 310)).max() > 1e-4


def test_a_bpx_potential_whose_x_runs_to_100_is_refused(tmp_path):
    content, table = small_bpx(), {"x": [0, 50, 100], "y": [4.4, 3.8, 3.0]}
    content["Parameterisation"]["Positive electrode"]["OCP [V]"] = table
    with pytest.raises(bl.InputError, match="divide it by 100"):
        simulate_bpx(tmp_path, content)


def test_a_cells_file_cannot_read_the_environment(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SECRET", "hunter2")
    (tmp_path / "cell.yaml").write_text(
        "name: ${oc.env:SECRET}\nanode: graphite\ncathode: nca\ncapacity_ah: 1"
    )
    assert cli("simulate", f"cell={tmp_path / 'cell.yaml'}") == 2
    said = capsys.readouterr().err
    assert "only describes" in said
    assert "hunter2" not in said
