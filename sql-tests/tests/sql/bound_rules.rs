//! Users' own bound rules, and their checker.

use std::ops::RangeInclusive;
use std::sync::Arc;

use bonsai_datafusion::{BoundRule, Trend};
use bonsai_sql_tests::{Mode, Session};
use datafusion::arrow::array::{AsArray, Float64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType::{self, Float64, Int64, Utf8};
use datafusion::arrow::datatypes::Float64Type;
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};

use crate::data::{Shape, pair, square, table};

/// A function whose arguments and result all have one type. NULL counts as 7.
fn function(name: &str, ty: DataType, arity: usize, body: fn(&[f64]) -> Result<f64>) -> ScalarUDF {
    let result_type = ty.clone();
    let run = move |arguments: &[ColumnarValue]| {
        let arrays = ColumnarValue::values_to_arrays(arguments)?;
        let arrays = arrays.iter().map(|array| cast(array, &Float64)).collect::<Result<Vec<_>, _>>()?;
        let columns: Vec<Vec<f64>> = arrays
            .iter()
            .map(|array| array.as_primitive::<Float64Type>().iter().map(|x| x.unwrap_or(7.0)).collect())
            .collect();
        let row = |row: usize| body(&columns.iter().map(|column| column[row]).collect::<Vec<_>>());
        let results = Float64Array::from((0..arrays[0].len()).map(row).collect::<Result<Vec<_>>>()?);
        Ok(ColumnarValue::Array(cast(&results, &result_type)?))
    };
    create_udf(name, vec![ty.clone(); arity], ty, Volatility::Immutable, Arc::new(run))
}

fn gap() -> ScalarUDF {
    function("gap", Float64, 2, |x| Ok(x[0].cbrt().floor() - x[1]))
}

fn bowl() -> ScalarUDF {
    function("bowl", Float64, 1, |x| Ok(x[0].abs() + 1.0))
}

fn bowl_bounds(x: &[RangeInclusive<f64>]) -> Option<RangeInclusive<f64>> {
    let (lo, hi) = (*x[0].start(), *x[0].end());
    Some(lo.max(-hi).max(0.0) + 1.0..=hi.max(-lo) + 1.0)
}

fn register(session: &Session) {
    let half = function("half", Int64, 1, |x| Ok((x[0] / 2.0).floor()));
    for (rule, function) in [
        (BoundRule::monotone([Trend::Rising, Trend::Falling]), gap()),
        (BoundRule::interval(bowl_bounds), bowl()),
        (BoundRule::monotone([Trend::Rising]), half),
    ] {
        session.ctx.register_udf(rule.attach(function).unwrap());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rule_prunes_filters_searches_and_joins() {
    let session = pair(&square(20_000, 1000.0, 1), &square(100, 1000.0, 2));
    register(&session);
    session.run("CREATE INDEX ON a (x, y)").await;
    session.run("CREATE INDEX ON a (v)").await;
    for (sql, most) in [
        ("SELECT count(*) FROM a WHERE gap(x, y) > 800", 2000),
        ("SELECT count(*) FROM a WHERE gap(x, 3) = 2", 2000),
        ("SELECT count(*) FROM a WHERE bowl(x - 5) + bowl(y) < 300", 2000),
        ("SELECT count(*) FROM a WHERE half(v) < 100", 200),
        ("SELECT id FROM a ORDER BY bowl(x) + bowl(y - 40) LIMIT 4", 500),
        ("SELECT a.id, b.id FROM a JOIN b ON bowl(a.x - b.x) + bowl(a.y - b.y) < 20", 200_000),
    ] {
        for mode in [Mode::Interpreted, Mode::Compiled] {
            let outcome = session.check(mode, sql).await;
            assert!(outcome.counter("rows_tested") < most && outcome.counter("rows_undecided") == 0, "{sql}");
        }
    }
    // The rule went with the function that had it.
    session.ctx.register_udf(function("bowl", Float64, 1, |x| Ok(-x[0])));
    let outcome = session.check(Mode::Compiled, "SELECT count(*) FROM a WHERE bowl(x) < -900").await;
    assert_eq!(outcome.counter("rows_undecided"), 20_000);
}

#[tokio::test]
async fn the_function_itself_decides_null_and_nan() {
    let session = pair(&table(Shape::Awkward(500), 1), &table(Shape::Plain(0), 2));
    register(&session);
    session.run("CREATE INDEX ON a (x, y, n) WITH (leaf_size = 2)").await;
    for condition in ["bowl(x) = 8", "bowl(x) > 1e300", "gap(x, y) < -5", "gap(x, y) IS NULL", "half(n) = 3"]
    {
        session.check(Mode::Compiled, &format!("SELECT id FROM a WHERE {condition}")).await;
    }
}

#[tokio::test]
async fn a_function_that_fails_or_panics_on_a_bound_adds_no_error() {
    let session = pair(&square(3000, 1000.0, 1), &square(1, 1.0, 2));
    session.run("CREATE INDEX ON a (x)").await;
    let rule = BoundRule::monotone([Trend::Rising]);
    let failing =
        function("failing", Float64, 1, |x| if x[0] < 0.0 { exec_err!("negative") } else { Ok(x[0]) });
    let panicking =
        function("panicking", Float64, 1, |x| if x[0] < -995.0 { panic!("negative") } else { Ok(x[0]) });
    for function in [failing, panicking] {
        let sql =
            format!("SELECT count(*) FROM a WHERE CASE WHEN x >= 0 THEN {}(x) END < 500", function.name());
        session.ctx.register_udf(rule.attach(function).unwrap());
        assert!(session.check(Mode::Compiled, &sql).await.counter("rows_tested") < 200);
    }
    let error = session.try_run("SELECT count(*) FROM a WHERE failing(x) > 5000").await.err().unwrap();
    assert!(error.to_string().contains("negative"), "{error}");
}

#[test]
fn the_checker_passes_sound_rules() {
    BoundRule::monotone([Trend::Rising, Trend::Falling]).check(&gap(), &[Float64, Float64]).unwrap();
    BoundRule::interval(bowl_bounds).check(&bowl(), &[Float64]).unwrap();
    BoundRule::monotone([Trend::Rising]).check(&datafusion::functions::math::factorial(), &[Int64]).unwrap();
}

#[test]
fn the_checker_names_each_kind_of_fault() {
    let rising = BoundRule::monotone([Trend::Rising]);
    let identity = BoundRule::interval(|x| Some(x[0].clone()));
    let ends_only = BoundRule::interval(|x| {
        let (a, b) = (x[0].start().abs() + 1.0, x[0].end().abs() + 1.0);
        Some(a.min(b)..=a.max(b))
    });
    let has_hole = function("f", Float64, 1, |x| if x[0] == 0.0 { exec_err!("zero") } else { Ok(x[0]) });
    let wraps = function("f", Int64, 1, |x| Ok((x[0] as i64).wrapping_mul(4) as f64));
    for (rule, function, ty, message) in [
        (&rising, bowl(), Float64, "is wrong: on ["),
        (&ends_only, bowl(), Float64, "but bowl("),
        (&identity, function("f", Float64, 1, |x| Ok(x[0] * 0.1 * 10.0)), Float64, "is wrong"),
        (&rising, has_hole, Float64, "is NULL, NaN or an error"),
        (&rising, wraps, Int64, "is wrong"),
        (&BoundRule::interval(|_| None), bowl(), Float64, "bounds none"),
        (&BoundRule::monotone([]), bowl(), Float64, "does not apply"),
        (&rising, function("f", Utf8, 1, |x| Ok(x[0])), Utf8, "does not apply"),
    ] {
        let error = rule.check(&function, &[ty]).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
    let error = rising.attach(datafusion::functions::math::random().as_ref().clone()).unwrap_err();
    assert!(error.to_string().contains("volatile"), "{error}");
}
