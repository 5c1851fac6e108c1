"""The four rules of docs/formulas.md, as properties of generated terms."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import grr_jax as grr
from grr_jax._tables.formulas.building import build
from grr_jax._tables.formulas.sampling import Sampling

N = 90
NAMES, LEVELS = {"a": "a", "b": "b", "k": "k", "s": "s"}, {"p": "p", "q": "q", "r": "r"}
WORDS = [
    "shift",
    "values",
    "mask",
    "where",
    "nan",
    "lag",
    "isna",
    "sort",
    "cat",
    "str",
    "size",
    "sum",
    "axis",
    "resort_fee",
    "scale",
    "C",
]
LEVEL_WORDS = ["mask", "None", "nan", "fillna", "where", "shift", "NA", "C(", "a-b"]

# Each takes numbers (X), flags (F) or both, and works on a row alone but for its summaries.
NUMBERS = ["{a}", "{b}", "{k}", "{s}.str.count('!')", "{k}.map(str).str.len()", "({k} % 3)"]
NUMBERS += ["{s}.map(lambda v: 1.5 * (v == '{p}'))", "scale({a})", "np.digitize({b}, [0, 1])"]
FLAGS = ["({s} == '{p}')", "{s}.isin(['{q}', '{r}'])", "({k}.map(str) == '10')", "({a} > 0)"]
OF_NUMBERS = ["(X + X)", "(X * X)", "sum([X, X])", "np.abs(X)", "np.maximum(X, X)", "(F * 2.0 + X)"]
OF_NUMBERS += ["(X - X.median())", "np.where(F, 1.0, -1.0)", "np.array([X, X], float).sum(axis=0)"]
OF_FLAGS = ["(X > X)", "(F & F)", "(~F)", "(X > np.mean(X))"]


def generated(rng, kind, depth):
    leaves, joins = (NUMBERS, OF_NUMBERS) if kind == "X" else (FLAGS, OF_FLAGS)
    if depth == 0:
        return str(rng.choice(leaves))
    join = str(rng.choice(joins)).replace("X.median", "pd.Series(X).median")
    return "".join(generated(rng, c, depth - 1) if c in "XF" else c for c in join)


def table(rng, names=NAMES, levels=LEVELS):
    columns = {"a": rng.normal(size=N), "b": rng.normal(size=N), "k": rng.integers(7, 13, N)}
    columns["s"] = rng.choice([levels["p"], levels["q"], levels["r"], "w!", "w!!"], N)
    return pd.DataFrame(columns).rename(columns=names).assign(y=rng.normal(size=N))


def with_gaps(rng, data):
    data = data.astype({data.columns[2]: "Int64"})
    return data.mask((rng.random(data.shape) < 0.07) & (data.columns != "y"))


def model_of(term, data, **scope):
    return build(f"y ~ I({term})", data, {"pd": pd, **scope}, {}, Sampling())


def column(term, data, **scope):
    model = model_of(term, data, **scope)
    return pd.Series(model.X[:, 0], model.index)


@pytest.fixture(params=range(40))
def case(request):
    rng = np.random.default_rng(request.param)
    return generated(rng, "XF"[request.param % 4 == 0], 1 + request.param % 2), request.param


def test_on_complete_rows_a_term_is_what_python_gives(case):
    term, data = case[0].format(**NAMES, **LEVELS), table(np.random.default_rng(case[1]))
    scope = {"np": np, "pd": pd, "scale": lambda v: (v - v.mean()) / v.std(), **dict(data.items())}
    np.testing.assert_allclose(column(term, data), np.asarray(eval(term, scope), float), atol=1e-12)


def test_names_and_row_order_change_nothing(case):
    rng = np.random.default_rng(case[1])
    names = dict(zip(NAMES, map(str, rng.permutation(WORDS)), strict=False))
    levels = dict(zip(LEVELS, map(str, rng.permutation(LEVEL_WORDS)), strict=False))
    names = {k: "text" if v == "str" and "map(str)" in case[0] else v for k, v in names.items()}
    found = []
    for words in ((NAMES, LEVELS), (names, levels)):
        data = with_gaps(rng := np.random.default_rng(case[1]), table(rng, *words))
        data = data.sample(frac=1, random_state=len(found))
        found.append(column(case[0].format(**words[0], **words[1]), data).sort_index())
    pd.testing.assert_series_equal(*found)


@pytest.mark.slow
def test_a_row_with_a_gap_is_dropped_and_the_others_predict_alone(case):
    data = with_gaps(rng := np.random.default_rng(case[1]), table(rng))
    model = model_of(case[0].format(**NAMES, **LEVELS), data)
    if not any(summary in case[0] for summary in ("median", "mean")):  # Those read other rows too.
        read = [name for name in NAMES if f"{{{name}}}" in case[0]]
        assert list(model.index) == list(data.dropna(subset=read).index)
    for size in (1, 2, 7):
        rows = rng.choice(len(model.index), size, replace=False)
        new = model.design_for(data.loc[model.index[rows]].reset_index(drop=True))
        np.testing.assert_allclose(new.X, model.X[rows], atol=1e-12)
        assert new.warnings == []


def fill(values):
    return values.fillna(0)


def step(values):
    return np.where(values > 0, 1.0, 0.0)


@pytest.mark.parametrize(
    ("term", "kept"),
    [
        ("step(a)", False),
        ("a.map(lambda v: max(0, v))", False),
        ("np.array([v > 0 for v in a])", False),
        ("a.where(a > 0, 0)", False),
        ("np.select([a > 1, a > 0], [2, 1], 0)", False),
        ("fill(a)", True),
        ("a.map(lambda v: 0 if pd.isna(v) else v)", True),
        ("a.isna() | (a > 0)", True),
        ("a.replace(np.nan, 0)", True),
        ("a.add(b, fill_value=0)", True),
        ("a.fillna(a.groupby(s).transform('mean'))", True),
        ("np.nansum([a, b], axis=0)", True),
    ],
)
def test_which_terms_handle_gaps(rng, term, kept):
    data = table(rng)
    data.loc[::9, "a"] = np.nan
    found = column(term, data, fill=fill, step=step)
    python = pd.Series(np.asarray(eval(term, globals() | dict(data.items())), float))
    pd.testing.assert_series_equal(found, python if kept else python[data.a.notna()])


@pytest.mark.parametrize("dtype", ["int16", "uint16", "int64", "Int64"])
@pytest.mark.parametrize(
    "term", ["k**6", "k * k * k / 7", "np.square(k)", "k**-1", "f(k)", "9 - k"]
)
def test_integers_do_not_overflow(rng, dtype, term):
    data, scope = table(rng).assign(k=rng.integers(9, 30000, N)), {"f": lambda v: v**5 / 1e6}
    exact = eval(term, {"np": np, "k": data.k.astype(float), **scope})
    np.testing.assert_allclose(column(term, data.astype({"k": dtype}), **scope), exact, rtol=1e-12)


def test_long_integers_keep_their_digits(rng):
    data = table(rng).assign(k=10**17 + np.arange(N))
    np.testing.assert_array_equal(column("k % 10", data), np.arange(N) % 10)


@pytest.mark.parametrize("name", ["a", "shift", "resort_fee", "values"])
def test_a_callers_frame_goes_by_label_in_its_own_order(rng, name):
    data = table(rng).rename(columns={"a": name})
    e = pd.DataFrame({"w": rng.normal(size=N), "cat": rng.normal(size=N), "idle": np.nan})
    shuffled = data.sample(frac=1, random_state=0)
    for term, expected in {
        f"np.where({name} > -9, e.w, 0)": e.w,
        f"e.w.shift() + 0 * {name}": e.w.shift().dropna(),
        "np.where(e.cat > 0, 1.0, 0.0)": (e["cat"] > 0) * 1.0,
        "b.sort_index().cumsum()": data.b.cumsum(),
    }.items():
        model = model_of(term, shuffled, e=e)
        np.testing.assert_allclose(model.X[np.argsort(model.index), 0], expected)
    X, *_ = model_of(f"np.where({name} > -9, e.w, 0)", shuffled, e=e).design_for(data[5:9])
    np.testing.assert_allclose(X[:, 0], e.w[5:9])
    np.testing.assert_allclose(column("b * 0 + e.w.values", shuffled, e=e), e.w)


def test_a_table_with_an_entry_for_each_row_is_still_a_table(rng):
    data = table(rng).assign(s=[f"c{i}" for i in range(N)])
    sizes = pd.Series(rng.random(N), data.s.to_numpy()[::-1])
    X, *_ = model_of("s.map(sizes)", data, sizes=sizes).design_for(data[:4])
    np.testing.assert_allclose(X[:, 0], sizes[data.s[:4]])


@pytest.mark.parametrize("term", ["lag(a)", "a.cumsum()", "b.ffill()", "I(a + np.arange(len(a)))"])
def test_a_prediction_that_depends_on_other_rows_warns(rng, term):
    results = grr.regress(f"y ~ {term}", data := table(rng))
    with pytest.warns(RuntimeWarning, match="works each row out"):
        results.predict(data.head().assign(b=[1, np.nan, 2, 3, 4]))
    with warnings.catch_warnings(action="error"):
        results.predict(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    ["C(g) + z + g:z", "g + z + C(g):z", "C(g, contr.sum) + z + I(g == 'u'):z + I(g == 'v'):z"],
)
def test_one_column_is_one_variable_however_it_is_spelled(rng, terms):
    data = pd.DataFrame({"g": rng.choice(list("tuv"), N), "z": rng.normal(7, 1, N)})
    data["y"] = (data.g == "u") * 2 * data.z + rng.normal(size=N)
    expected = grr.regress("y ~ g * z", data).pairwise("g")
    pd.testing.assert_frame_equal(
        grr.regress(f"y ~ {terms}", data).pairwise("g"), expected, atol=1e-4
    )
    with pytest.raises(ValueError, match="Write it as an interaction"):
        grr.regress("y ~ g + z + I((g == 'u') * z)", data).pairwise("g")


@pytest.fixture
def plain(rng):
    frame = pd.DataFrame(rng.normal(size=(60, 3)), columns=["y", "x", "z"])
    frame["q"], frame["year"] = rng.integers(10**9, 4 * 10**9, 60), np.tile([1, 2, 3], 20)
    return frame.assign(h=rng.integers(0, 2**64 - 1, 60, dtype="uint64"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a", "shift"])
@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("x.pipe(lambda v: v > NAME)", "x > NAME"),
        ("x.apply(lambda v: np.nan if v > 9 else float(v > 0))", "x > 0"),
        ("sum(v > 0 for v in [x, NAME])", "1 * (x > 0) + (NAME > 0)"),
        ("sum([v > 0 for v in [x, NAME]])", "1 * (x > 0) + (NAME > 0)"),
        ("x.where(lambda v: v > 0, 0)", "x.where(x > 0, 0)"),
        ("NAME.where(lambda v: x > 0, 0)", "NAME.where(x > 0, 0)"),
        ("(x > 0) if True else NAME", "x > 0"),
        ("pd.factorize(x > 0, sort=True)[0]", "x > 0"),
        ("list(map(lambda v: v > 0, x))", "x > 0"),
        ("x / sum(x) - min(x)", "x / x.sum() - x.min()"),
        ("NAME.pipe(lambda v: np.where(v > -9, e.x, 0))", "x"),
        ("np.column_stack([e.x, e.y])[:, 0]", "x"),
        ("pd.concat([q, q], axis=1).prod(axis=1)", "(1.0 * q) ** 2"),
        ("sum(v * v for v in [q])", "(1.0 * q) ** 2"),
        ("q.map(lambda v: v**3)", "(1.0 * q) ** 3"),
        ("h > 2**62", "h / 2**62 > 1"),
    ],
)
def test_two_spellings_of_a_term_agree(plain, name, term, same):
    e = plain.assign(x=plain.x.mask(plain.index < 5))
    data = e.rename(columns={"z": name}).iloc[::-1]
    found = grr.regress(f"y ~ I({term.replace('NAME', name)})", data)
    expected = grr.regress(f"y ~ I({same.replace('NAME', name)})", data)
    pd.testing.assert_series_equal(found.fittedvalues, expected.fittedvalues, atol=1e-5)


def test_long_unsigned_integers_keep_their_size(plain):
    found, expected = (grr.regress(formula, plain) for formula in ("y ~ I(h + 0)", "y ~ h"))
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-5)


@pytest.mark.parametrize("term", ["year.pipe(lambda v: v - v.min())", "year.rank(method='dense')"])
def test_a_term_of_few_levels_that_leans_on_other_rows_warns(plain, term):
    results = grr.regress(f"y ~ I({term})", plain)
    with pytest.warns(RuntimeWarning, match="from the others"):
        results.predict(plain[plain.year == 3])


@pytest.mark.parametrize("term", ["bs(x, df=6000)", "poly(x, 6000)", "cr(x, 4000)"])
def test_a_basis_past_the_size_limit_is_refused_before_it_is_built(term):
    data = dict.fromkeys("xy", np.linspace(0, 1, 200_000))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="past the limit"):
            grr.regress(f"y ~ {term}", data)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "labels", [[*"abcdefghijk", None], [*range(11), None]], ids=["text", "numbers"]
)
def test_hashed_labels_are_categories(rng, labels):
    data = pd.DataFrame({"g": labels * 10, "y": rng.normal(size=120)})
    results = grr.regress("y ~ hashed(g, levels=3)", data)
    assert (results.df_model, results.n_dropped) == (2, 10)
    np.testing.assert_allclose(results.predict({"g": labels[:4]}), results.fittedvalues[:4])
