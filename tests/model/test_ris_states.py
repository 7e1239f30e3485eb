"""The forms in which users give the states of a surface."""

import numpy as np
import pytest

from ntfas_torch.errors import AccuracyWarning, OptionError
from ntfas_torch.options.ris_states import read_states
from tests.outside import shared_file

STATES = np.array([1j, -0.1])
TABLES = {
    "semicolons": "bias[V];Magnitude[dB];Phase[degrees]\n0;0;90\n1.5;-20.0;180\n",
    "decimal commas": "sep=;\r\nV;Amp (dB);Phase (°)\r\n0;0,0;90,0\r\n1,5;−20,0;180\r\n;;\r\n",
    "title and quotes": 'Phase, 2024\n\n"state","mag","phase_deg"\nON,1,90\nOFF,0.1,180\n',
    "line of units": "Phase\tMagnitude\n[rad]\t[dB]\n1.57079633\t0\n3.14159265\t-20\n",
    "commented headings": "% |S11| [dB]   angle [deg]\n  0   90\n# off\n  -20   -180\n",
    "parts": ",Re,Im\n0,0,1\n1,-0.1,0\n",
    "loss": "ReturnLoss_dB,PhaseDeg,Freq\n0,90,28\n20,180,28\n",
    "return loss": "Diode,RL (dB),Phase (deg)\nON,0,90\nOFF,20,180\n",
    "negative loss": "Bias (V);Attenuation (dB);Phase (deg)\n0;0;90\n3;-20;180\n",
    "units of pi": "State,Magnitude,Phase (π rad)\n0,1,0.5\n1,0.1,1\n",
    "over pi": "amp,phase/pi\n1,0.5\n0.1,-1\n",
    "cycles": "amp,Phase (x2pi)\n1,0.25\n0.1,0.5\n",
    "range of radians": "amp;Phase (0 to 2π)\n1;1.57079633\n0.1;3.14159265\n",
    "squared": "State,|S11|^2,Phase (deg)\n0,1,90\n1,0.01,180\n",
    "power in percent": "Reflected power (%),Phase at 28 GHz (deg)\n100,90\n1,180\n",
    "power in dB": "Power [dB],Phase [deg],Supply power (mW)\n0,90,3\n-20,180,0\n",
    "solver": '"radius [mm]","mag(S11) []","ang_deg(S11) [deg]"\n3,1,90\n4,0.1,180\n',
    "solver with settings": (
        "Incidence angle [deg],dB(S11) [] - Freq='28GHz',cang_deg(S11) [deg] - Freq='28GHz'\n"
        "30,0,90\n30,-20,180\n"
    ),
    "complex column": "State,Gamma\n0,0+1i\n1,-0.1\n",
    "one row": "0+1I,-0.1+0i\n",
    "complex": "0.0 + 1.0i\n(-1e-1+0j)\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", TABLES)
def test_tables(form, encoding, tmp_path):
    (path := tmp_path / "cell.csv").write_bytes(TABLES[form].encode(encoding))
    np.testing.assert_allclose(read_states(str(path)), STATES, atol=1e-8)


def test_phases_alone_have_magnitude_one(tmp_path):
    (path := tmp_path / "cell.txt").write_bytes("code phase(°)\n0 0\n1 90\n".encode("cp1252"))
    np.testing.assert_allclose(read_states(path), [1, 1j], atol=1e-12)


def test_a_gain_draws_a_warning(tmp_path):
    (path := tmp_path / "cell.csv").write_text("S11 (dB),Phase (deg)\n0.9,0\n0.6,180\n")
    for value in path, [1.109, -1]:
        with pytest.warns(AccuracyWarning, match="magnitude 1.109, which is a gain of 0.90 dB"):
            assert abs(read_states(value)[0]) == pytest.approx(1.109, abs=1e-3)


def test_a_measured_cell():
    path = shared_file("unit_cell.txt")
    _, decibels, degrees = np.loadtxt(path, delimiter=";", skiprows=1).T
    states = read_states(str(path))
    np.testing.assert_allclose(20 * np.log10(np.abs(states)), decibels)
    np.testing.assert_allclose(np.angle(states, deg=True), degrees)


@pytest.mark.parametrize(
    ("value", "states"),
    [
        ("1bit", [1, -1]),
        ("2-Bit", [1, 1j, -1, -1j]),
        (["1i", -0.1, "-0.1"], STATES),
        ("[1j -0.1]", STATES),
        (STATES, STATES),
    ],
)
def test_typed_states(value, states):
    assert read_states(value).tolist() == list(states)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ([0, 180], "not phases"),
        ([1, 1], "different"),
        (2, "1bit, 2bit"),
        ("0bit", "1bit to"),
        (["1", "x"], "Cannot read"),
        ([1, np.nan], "finite"),
        ("onebit", "1bit, 2bit"),
    ],
)
def test_impossible_values(value, cause):
    with pytest.raises(OptionError, match=cause):
        read_states(value)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("1,0\n0.5,0.5\n", "No headings"),
        ("mag,phase\n1,0\n1,3\n", "degrees or radians"),
        ("S11,phase[deg]\n-1,0\n-2,90\n", "do not say"),
        ("mag,phase[deg]\n90,0\n80,90\n", "not a linear magnitude"),
        ("GHz,mag,phase[deg]\n27,1,0\n28,1,90\n", "several frequencies"),
        ("mag;phase[deg]\n1;0\n1;n/a\n1;90\n", "Line 3"),
        ("mag,phase[deg]\n0,9,0\n0,8,90\n", "Line 2 has 3 values"),
        ("mag;phase[deg]\n1;0\n#N/A;9\n1;90\n", "Line 3"),
        ("mag;phase[deg]\n1;0\n1;(90)\n", "Line 3"),
        ("Real\tImag\n0.9\t\n-0.1\t\n-0.7\t\n", "Line 2"),
        ("Magnitude (dB)\n-0.5\n-0.9\n", "do not say"),
        ("Loss,Phase (deg)\n0.1,0\n0.2,90\n", "not a linear magnitude"),
        ("Loss (dB),Phase (deg)\n0.5,0\n-0.2,90\n", "of one sign"),
        ("Amplitude,Phase (deg)\n0.5,0\n-0.2,90\n", "not a linear magnitude"),
        ("Absorption (dB),Phase (deg)\n-9,0\n-7,90\n", "do not say"),
        ("mag,Phase (mrad)\n1,0\n1,1571\n", "degrees or radians"),
        ("mag,Phase (pi/2)\n1,0\n1,1\n", "degrees or radians"),
        ("mag,Phase (pi rad)\n1,0\n1,3.14\n", "degrees or radians"),
        ("mag,Phase (rad)\n1,0\n1,180\n", "degrees or radians"),
        ("State\n0\n1\n", "holds labels"),
        ("MATLAB 5.0\0\1", "CSV"),
        ("", "no numbers"),
    ],
)
def test_tables_that_leave_a_doubt(table, cause, tmp_path):
    (path := tmp_path / "cell.csv").write_text(table)
    with pytest.raises(OptionError, match=cause):
        read_states(path)
