import pytest

from dopd_torch.errors import InputError
from dopd_torch.readers import read_case

CASE = """function mpc = small
mpc.version = '2';
mpc.bus = [
    1 3 50.5;
    2 1 70;
];
mpc.gen = [
    1 0 0 0 0 1 100 1 100 10;
    2 0 0 0 0 1 100 0 60 0;
    2 0 0 0 0 1 100 1 80 0;
];
mpc.gencost = [
    2 0 0 3 0.01 20 5 0 0 0;
    2 0 0 3 -1 0 0 0 0 0;
    1 0 0 3 0 0 40 400 80 1200;
];
"""
QUADRATIC = "3 0.01 20 5 0"


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "case.m").write_text(content)
        return read_case(tmp_path / "case.m")

    return read


@pytest.mark.parametrize(
    "content",
    [
        CASE,
        CASE.replace(";\n", "\n"),
        CASE.replace(";\n", "; % it's 100% ] done ...\n"),
        CASE.replace("1 3 50.5;\n", "1, 3, ... the load [\n 5.05D+1;"),
        CASE.replace("0 0 1 100", "Inf -Inf NaN 100"),
        CASE.replace("50.5;", "50.5 9 9;").replace("70;", "70 9 9;"),
        CASE.replace("1200;\n", "1200;\n" + "2 0 0 3 -1 0 0 0 0 0;\n" * 3),
        CASE.replace("mpc", "grid"),
        CASE.replace("mpc.", "").replace("mpc", "[baseMVA, bus, gen, branch, areas, gencost]"),
        CASE.replace("function mpc = small", "mpc = struct();"),
        CASE + "mpc.bus_name = {\n'O''Hare 5% ]';\n\"b (\";\n};\nmpc.if.map = [1 2]';\nend\n",
        CASE + "%{\n%{\n%}\nmpc.bus = [1 3 0];\n%}\nbus = [1 3 0];\nreturn;\nmpc.bus = [];",
        CASE + "[F_BUS, ...\n BR_R] = idx_brch;\nmpc.branch(:, BR_R) = mpc.bus(1, 10) / 2;",
    ],
)
def test_every_spelling_gives_the_clean_case(read, content):
    case = read(content)
    assert (case.row.tolist(), case.demand) == ([1, 3], 120.5)
    assert (case.lower.tolist(), case.upper.tolist()) == ([10, 0], [100, 80])
    assert case.polynomial.tolist() == [[5, 20, 0.01], [0, 0, 0]]
    assert case.slopes.tolist() == [[0, 0], [10, 20]]
    assert case.intercepts.tolist() == [[0, 0], [0, -400]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CASE + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;", "line 17: .* in code"),
        (CASE + "x = [1 ...\n2];\nmpc = scale_load(2, mpc);", "line 19: 'mpc' is computed in code"),
        (CASE + "if fixed == 1\nend", "line 17: 'if fixed == 1' is code"),
        (CASE.replace("70;\n]", "70;\n] / 1e3"), "line 3: 'mpc.bus' is computed in code"),
        (CASE.replace("1 3 50.5", "1 3 ...\n5").replace("70", "140/2"), "line 6: '140/2'"),
        (CASE.replace("70", "70 0"), "line 5: .* has 4 values"),
        (CASE.replace("70", "NaN"), "line 5: .* no finite Pd"),
        (CASE[:-3], "line 12: a bracket is never closed"),
        (CASE.replace("gencost", "other"), "no mpc.gencost"),
        (CASE.replace("2 0 0 3 -1", "% "), "2 rows for 3 generators"),
        (CASE.replace("2 1 70", "5 1 70"), "line 10: .* at a bus"),
        (CASE.replace("100 1 ", "100 0 "), "no generator is in service"),
        (CASE.replace("100 10;", "5 10;"), "line 8: .* Pmax below Pmin"),
        (CASE.replace("100 10;", "100 -Inf;"), "line 8: .* no finite Pmin"),
        (CASE.replace("100 10;", "Inf 10;").replace(" 20 ", " -20 "), "line 8: .* Pmax = Inf"),
        (CASE.replace("0.01", "-0.01"), "line 13: the cost of generator 1 is not convex"),
        (CASE.replace(QUADRATIC, "4 -1 299 0 0"), "line 13: .* not convex"),
        (CASE.replace("1200", "700"), "line 15: the cost of generator 3 is not convex"),
        (CASE.replace("40 400", "0 400"), "line 15: .* rising output"),
        (CASE.replace(QUADRATIC, "7 0 0 0 0"), "line 13: .* n = 7"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_an_isolated_bus_takes_its_load_and_generators_out(read):
    case = read(CASE.replace("2 1 70", "2 4 70"))
    assert (case.row.tolist(), case.demand, case.slopes.shape) == ([1], 50.5, (1, 0))
    assert "70 MW" in case.notes[0]


def test_an_unlimited_generator_can_cover_the_demand_alone(read):
    case = read(CASE.replace("100 10;", "Inf 10;"))
    assert case.demand < case.upper[0] < 3 * case.demand
    assert "Pmax = Inf" in case.notes[-1]


def test_convexity_matters_only_within_the_limits(read):
    assert read(CASE.replace(QUADRATIC, "4 -1 300 2 1")).polynomial[0].tolist() == [1, 2, 300, -1]
    assert read(CASE.replace("1200", "700").replace("80 0;", "40 0;")).slopes[1].tolist() == [10]
    fixed = read(CASE.replace("0.01", "-0.01").replace("100 10;", "10 10;"))
    assert fixed.polynomial[0] == pytest.approx([4, 20, 0])


def test_rounded_points_on_a_straight_line_are_convex(read):
    case = read(CASE.replace("40 400 80 1200", "26.66666 266.66667 80 800"))
    assert case.slopes[1] == pytest.approx([10, 10], rel=1e-5)


def test_short_costs_are_padded_with_their_own_piece(read):
    case = read(CASE.replace("2 0 0 " + QUADRATIC, "1 0 0 2 0 -50 10 -40"))
    assert (case.slopes[0].tolist(), case.intercepts[0].tolist()) == ([1, 1], [-50, -50])


@pytest.mark.parametrize(
    ("name", "generators", "demand"),
    [
        ("case24_ieee_rts", 33, 2850),
        ("case118_ieee", 54, 4242),
        ("case2000_goc", 238, 32972.91),
        ("case13659_pegase", 4092, 381431.85),
    ],
)
def test_pglib(shared_data, name, generators, demand):
    case = read_case(shared_data / "matpower" / f"pglib_opf_{name}.m")
    assert case.polynomial.shape == (generators, 3)
    assert case.demand == pytest.approx(demand, abs=0.005)
