"""Reading spectra, and bmsd fit impedance."""

import cmath
import contextlib
import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.errors import InputError
from bms_daemon.offline.reading.options import TableOptions
from bms_daemon.offline.spectra import Spectrum, read_spectra
from bms_daemon.offline.spectrum_fit import fit_spectrum, solve_amplitudes
from tests.support.processes import bmsd

POINTS = [(hz, 0.02 + 0.01 / (1 + 1j * hz / 100)) for hz in (2000.0, 1000.0, 200.0, 50.0, 5.0)]
HEADER = "frequency_hz,z_real_ohm,z_imag_ohm"


def table(header, row, points=POINTS):
    return "\n".join([header, *(row(hz, z) for hz, z in points)])


def plain(hz, z):
    return f"{hz},{z.real},{z.imag}"


def read(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "z.csv").write_text(text, encoding)
    return read_spectra(path)


@pytest.mark.parametrize(
    ("name", "count", "hz", "z_ohm"),
    [
        ("exampleData.csv", 66, 0.0031623, 0.0494999 - 0.0204387j),
        ("exampleDataAutolab.txt", 41, 10_000, 0.01378586 + 0.00719195j),
        ("exampleDataBioLogic.mpt", 43, 1000.32, 65.470886 - 0.389990j),
        ("exampleDataGamry.DTA", 72, 200_015.6, 825.8584 - 1367.239j),
        ("exampleDataZPlot.z", 21, 300_000, 147.77 - 11.335j),
    ],
)
def test_analysers_exports(data, name, count, hz, z_ohm):
    (spectrum,) = read_spectra(data / "exports/spectra" / name)
    assert len(spectrum.points) == count
    assert spectrum.points[0] == pytest.approx((hz, z_ohm), rel=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        table("", plain),
        table("", plain).replace(",", "  "),
        table("# freq (Hz) Z' (Ohm) Z'' (Ohm)", lambda f, z: plain(f, z).replace(",", " ")),
        table("Test 7\n\n" + HEADER.upper(), plain).replace(",", ";").replace(".", ","),
        table("f/kHz,Re(Z)/mΩ,-Im(Z)/mΩ", lambda f, z: plain(f / 1e3, 1e3 * z.conjugate())),
        table("Freq,Zre,Zim\nHz,mOhm,mOhm", lambda f, z: plain(f, 1e3 * z)),
        table("f,|Z|,Phase (°)", lambda f, z: f"{f},{abs(z)},{math.degrees(cmath.phase(z))}"),
        table("Frequency(Hz),R(µΩ),X(µΩ)", lambda f, z: plain(f, 1e6 * z)),
        table("Freq/mHz, Z'/ohm, Z\"/ohm", lambda f, z: plain(1e3 * f, z)),
        table("Z1 /ohm,Z2 /ohm,freq. /MHz", lambda f, z: f"{z.real},{z.imag},{f / 1e6}"),
        table("freq / Hz,neg. Phase / rad,Z / Ohm", lambda f, z: f"{f},{-cmath.phase(z)},{abs(z)}"),
        table("Frequency (Hz),Zre (ohms),Zim (ohms)\n0,0,0", plain),
    ],
)
def test_ordinary_variants_read_alike(tmp_path, text):
    (spectrum,) = read(tmp_path, text, "utf-16")
    for found, true in zip(spectrum.points, POINTS, strict=True):
        assert found == pytest.approx(true)


@pytest.mark.parametrize(
    ("name", "count", "hz", "z_ohm"),
    [
        ("versastudio.par", 61, 100_000, 55.31571 + 4.575431j),
        ("digatron_eis.csv", 54, 6000, 0.0269955 + 0.00717903j),
        ("made_hioki_r_x.csv", 25, 5000, 0.02 + 0.00622j),
    ],
)
def test_more_exports(data, name, count, hz, z_ohm):
    (spectrum,) = read_spectra(data / "exports/more" / name)
    assert (len(spectrum.points), *spectrum.points[0]) == pytest.approx((count, hz, z_ohm))


SHIFTED = [(0.9 * hz, z) for hz, z in POINTS]


@pytest.mark.parametrize(
    ("text", "sweeps"),
    [
        (table(HEADER, plain, POINTS + SHIFTED), [POINTS, SHIFTED]),
        (table(HEADER, plain, POINTS + POINTS[::-1]), [POINTS, POINTS[::-1]]),
        (table(HEADER, plain, POINTS + POINTS[:1]), [POINTS, POINTS[:1]]),
        (
            table(HEADER, plain) + table("\nRun,2\n" + HEADER, plain, POINTS[2:]),
            [POINTS, POINTS[2:]],
        ),
        (
            table(
                f"{HEADER},{HEADER}", lambda f, z: f"{plain(f, z)},{plain(0.9 * f, z) * (f > 5)}"
            ),
            [POINTS, SHIFTED[:-1]],
        ),
        (table(f"soc,{HEADER}", lambda f, z: f"0,{plain(f, z)}\n1,{plain(f, z)}"), [POINTS] * 2),
        (table(f"sweep,{HEADER}", lambda f, z: f"a,{plain(f, z)}", POINTS * 2), [POINTS] * 2),
        (table(HEADER, plain, POINTS[2:] + POINTS[:2]), [POINTS[2:] + POINTS[:2]]),
        (table(HEADER, plain, POINTS[::2] + POINTS[1::2]), [POINTS[::2] + POINTS[1::2]]),
    ],
    ids=range(9),
)
def test_several_sweeps_are_told_apart_and_one_out_of_order_is_not_split(tmp_path, text, sweeps):
    spectra = read(tmp_path, text)
    assert [spectrum.points for spectrum in spectra] == sweeps
    assert len({spectrum.name for spectrum in spectra}) == len(sweeps)


def test_columns_are_named_by_hand_and_the_account_shows_them(tmp_path):
    (path := tmp_path / "z").write_text(table("a,b,c", lambda f, z: plain(f, 1e3 * z.conjugate())))
    columns, told = ["frequency=a", "real=#2:mohm", "minus_imaginary=c:mohm"], []
    (spectrum,) = read_spectra(path, TableOptions(columns, tell=told.append))
    assert spectrum.points[1] == pytest.approx(POINTS[1])
    assert "1 spectrum of 5 points, 5 to 2000 Hz" in told[0] and "'c' in mohm, negated" in told[0]


def test_sweeps_without_names_are_split_where_they_start_again(tmp_path):
    assert [s.points for s in read(tmp_path, table(HEADER, plain, POINTS * 3))] == [POINTS] * 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,volts\n1,2", "found no header"),
        (HEADER, "no readings"),
        (HEADER + "\n1,2,3\n2,x,3", "line 3: z_real_ohm is 'x'"),
        (HEADER + "\n1,2", r"line 2: \|Z\| is missing"),
        (HEADER + "\n-1,2,3", "line 2: the frequency is not within"),
        (HEADER + "\n1,2,3" * 2001, "the limit is"),
        (HEADER + "\n1,2," + "9" * 400 + ":00:00", "not a number"),
        ("f,|Z|,phase (rad)\n1,2,1e308", r"line 2: phase \(rad\) is .*too large"),
        ("0,6," + "9" * 310 + " F Z' Z''\n0", "no frequency.*--column frequency="),
        (HEADER + "\n1,1.7e308,1.7e308", "line 2: z_real_ohm is .*too large"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


FIELDS = st.sampled_from(["1", "2.5", "-3", "40", "0", "1e9", "1e-6", "1e308", "", "x", '"'])


@given(rows=st.lists(st.lists(FIELDS, min_size=3, max_size=3), max_size=9))
def test_any_rows_give_a_result_or_a_clear_error(tmp_path_factory, rows):
    with contextlib.suppress(InputError):
        text = "\n".join([HEADER, *map(",".join, rows)])
        for spectrum in read(tmp_path_factory.getbasetemp(), text):
            for result in fit_spectrum(spectrum, "cpe"), solve_amplitudes(spectrum, [1, 3, 40]):
                assert json.dumps(result.as_json(), allow_nan=False)
                assert list(result.lines())


def test_a_reversed_sign_is_named_not_fitted():
    mirrored = Spectrum("1", None, None, True, [(hz, z.conjugate()) for hz, z in POINTS])
    result = fit_spectrum(mirrored, "randles").as_json()
    assert "opposite sign" in result["problem"]
    assert result["rs_ohm"] is None


def test_three_amplitudes_alone(tmp_path):
    (path := tmp_path / "z.csv").write_text(table("f,magnitude", lambda f, z: f"{f},{abs(z)}"))
    assert "no phase" in bmsd("fit", "impedance", path, status=2).stderr
    found = json.loads(bmsd("fit", "impedance", path, "--amplitudes=50,200,990", "--json").stdout)
    assert (found["rs_ohm"], found["rct_ohm"], found["peak_hz"]) == pytest.approx((0.02, 0.01, 100))


def test_a_file_of_many_gives_a_list_and_a_report_in_which_names_stay_text(tmp_path):
    rows = [f"{n},{s},{plain(*p)}" for n, s in (("<img src=x>", 0.9), ("b", 0.4)) for p in POINTS]
    (path := tmp_path / "z.csv").write_text("\n".join([f"spectrum_id,soc,{HEADER}", *rows]))
    done = bmsd("fit", "impedance", path, "--json", "--report", page := tmp_path / "z.html")
    assert [(found["soc"], found["cd_f"]) for found in json.loads(done.stdout)] == [
        (soc, pytest.approx(1 / math.tau)) for soc in (0.9, 0.4)
    ]
    text = page.read_text()
    assert all(word in text for word in ("Nyquist", "Bode", "Against state of charge", "&lt;img"))
    assert "<img src=x>" not in text
