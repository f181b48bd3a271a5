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
IN_KW = """[PQ, PV, REF, NONE, BUS_I, ~, ...
    PD] = idx_bus;
volts = mpc.bus(1, BASE_KV) * 1e3;
mpc.bus(:, [PD]) = mpc.bus(:, PD) / 1e3;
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
        CASE.replace("50.5;", "50.5 9 0 9;").replace("70;", "70 9 0 9;"),
        CASE.replace("1200;\n", "1200;\n" + "2 0 0 3 -1 0 0 0 0 0;\n" * 3),
        CASE.replace("mpc", "grid"),
        CASE.replace("mpc.", "").replace("mpc", "[baseMVA, bus, gen, branch, areas, gencost]"),
        CASE.replace("function mpc = small", "mpc = struct();"),
        CASE + "mpc.bus_name = {\n'O''Hare 5% ]';\n\"b (\";\n};\nmpc.if.map = [1 2]';\nend\n",
        CASE + "%{\n%{\n%}\nmpc.bus = [1 3 0];\n%}\nbus = [1 3 0];\nreturn;\nmpc.bus = [];",
        CASE + "[F_BUS, ...\n BR_R] = idx_brch;\nmpc.branch(:, BR_R) = mpc.bus(1, 10) / 2;",
        *(
            CASE + f"{outer}{{\n {inner}{{\n{outer}}}\nmpc.bus = [1 3 0];\n{inner}}}\n"
            for outer, inner in ["##", "#%", "%#"]
        ),
        CASE.replace("1 3 50.5;", "1 3 ...\n# the load\n50.5;\n#{\n3 1 900;\n#}"),
        CASE.replace("mpc.bus =", "#{ a remark, as it is not alone\nmpc.bus ="),
        CASE.replace("0 0 1 100", "135/sqrt(3) -12 / sqrt( 3 ) 1 100").replace("70", "140/2"),
        CASE.replace("50.5", "50500").replace("70;", "70000;") + IN_KW,
        CASE.replace("70;\n]", "70;\n] * 1"),
        CASE + "fixed = 0;\nif fixed\n k = find(x(2:end));\n for j = k, if j, f(j); end, end\nend",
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
        (CASE + "if 0\nx = 1;", "never closed"),
        (CASE + "for k = 1:2\nend", "line 17: 'for k = 1:2' is code"),
        (CASE + "system('touch x')", "line 17: .* is code"),
        (CASE + "x = 1;\n" + "x = [x x];\n" * 40 + "mpc.bus(1, 3) = x;", "too long to work out"),
        *(
            (CASE + code, "is computed in code|is code")
            for code in [
                "k = 2; k = rand(); mpc.bus(1, 3) = k;",
                "k = 2; k *= 2; mpc.bus(1, 3) = k;",
                "k = [1 2]; k(1, 1) = f(); mpc.bus(:, 3) = k;",
                "k = 2; j = k = 3; mpc.bus(1, 3) = k;",
                "k = 2; [j, k] = size(x); mpc.bus(1, 3) = k;",
                "sqrt = f(); mpc.bus(1, 3) = sqrt(4);",
                "mpc.bus(1, 3) *= 2;",
                "mpc.bus(1, 3) = sqrt(-1);",
                "mpc.bus(1, 3) = 2i;",
                "mpc.bus(3, 3) = 1;",
                "mpc.bus(0, 3) = 1;",
                "mpc.bus(1, :) = [];",
                "mpc.bus([true true], 3) = 0;",
                "mpc.bus(mpc.bus(:, 2) == 1, 3) = 0;",
                "mpc.bus(:, 3) = 1 / mpc.bus(:, 3);",
                "mpc.bus(1, 3) = " + "(" * 5000 + "1" + ")" * 5000,
            ]
        ),
        ('{"bus": [[1, 3, 50]],\n "gen": []}', "this is JSON, not a MATPOWER case"),
        ("bus,Pd\n1,50\n", "line 1: this is not a MATPOWER case"),
        (CASE.replace("mpc =", "grid ="), r"no grid.bus; add grid.bus = \["),
        (CASE.replace("1 3 50.5", "1 4 50.5").replace("2 1 70", "2 4 70"), "not isolated"),
        (CASE.replace("70", "1e20"), "a huge one; give it in MW, between"),
        (CASE.replace("70;\n]", "70;\n] / kilo"), "line 3: 'mpc.bus' is computed in code"),
        (CASE.replace("1 3 50.5", "1 3 ...\n5").replace("70", "140/n"), "line 6: '140/n'"),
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


@pytest.mark.parametrize(
    ("code", "demand"),
    [
        ("mpc.bus(2, 3) = -2^2 + 2^-1 * (1 - 9) / 2 + 1.5d1;", 50.5 + 9),
        ("mpc.bus(:, 3) = [7 -2];", 5),
        ("mpc.bus(:, 3) = [7 - 2];", 10),
        ("a = 3; mpc.bus(1:end, 3) = [a (2)] .* [10, 1];", 32),
        ("pf = 0.8; mpc.bus(:, 3) = mpc.bus(:, 3) * sin(acos(pf));", 120.5 * 0.6),
        ("mpc.baseMVA = 50/5; define_constants; mpc.bus(end, PD) = mpc.baseMVA;", 60.5),
        ("old = mpc.bus; mpc.bus(:, 3) = 1; mpc.bus(1, 3) = old(2, 3);", 71),
        ("mpc.bus = [mpc.bus; 3 1 2.^3];", 128.5),
        ("k = 2; if k == 1, k = 5; elseif (k >= 2), k = 6; else k = 7; end; mpc.bus(:, 3) = k", 12),
        ("k = 2; if ~k, k = 5; elseif false, k = 6; else k = 7; endif; mpc.bus(:, 3) = k", 14),
        ("if 0, if 1, else, mpc.bus(:, 3) = 1; end, elseif 1, return, end; mpc.bus = 0", 120.5),
    ],
)
def test_arithmetic_is_worked_out_as_in_matlab(read, code, demand):
    assert read(CASE + code).demand == pytest.approx(demand)


def test_shunt_conductance_is_demand(read):
    case = read(CASE.replace("50.5;", "50.5 9 0.1;").replace("70;", "70 9 4;\n3 4 1 9 30;"))
    assert (case.demand, case.shunt_demand) == pytest.approx((124.6, 4.1))
    assert case.demand - case.shunt_demand == 120.5
    assert "31 MW" in case.notes[0]
    assert "4.1 MW of shunt conductance (Gs)" in case.notes[1]


def test_a_forced_surplus_is_noted(read):
    assert not any("Pmin" in note for note in read(CASE).notes)
    case = read(CASE.replace("100 10;", "100 90;").replace("80 0;", "80 40;"))
    assert "Pmin of 130 MW is above the demand of 120.5 MW" in case.notes[-1]


@pytest.mark.parametrize(("other_pmin", "lower"), [(0, 0), (150, 120.5 - 150)])
def test_the_cheapest_generator_needs_no_pmin(read, other_pmin, lower):
    text = CASE.replace("100 10;", "100 -Inf;").replace(" 20 ", " 10 ")
    case = read(text.replace("80 0;", f"200 {other_pmin};"))
    assert case.lower.tolist() == [lower, other_pmin]
    assert "Pmin = -Inf" in case.notes[-1]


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
    assert case.demand - case.shunt_demand == pytest.approx(demand, abs=0.005)
