//! Gives two functions bound rules, checks the rules, and prunes through them.

use std::ops::RangeInclusive;
use std::sync::Arc;

use bonsai_datafusion::{BonsaiExt, BoundRule, Trend};
use datafusion::arrow::array::{AsArray, Float64Array};
use datafusion::arrow::datatypes::DataType::Float64;
use datafusion::arrow::datatypes::Float64Type;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use datafusion::prelude::SessionContext;

fn of_one_number(name: &str, body: fn(f64) -> f64) -> ScalarUDF {
    let run = move |arguments: &[ColumnarValue]| {
        let numbers = &ColumnarValue::values_to_arrays(arguments)?[0];
        let results: Float64Array = numbers.as_primitive::<Float64Type>().unary(body);
        Ok(ColumnarValue::Array(Arc::new(results)))
    };
    create_udf(name, vec![Float64], Float64, Volatility::Immutable, Arc::new(run))
}

/// How far a temperature is from comfort.
fn discomfort(celsius: f64) -> f64 {
    (18.0 - celsius).max(celsius - 24.0).max(0.0)
}

/// It is greatest at an end of a range, and least at the point nearest to comfort.
fn discomfort_bounds(ranges: &[RangeInclusive<f64>]) -> Option<RangeInclusive<f64>> {
    let (coldest, warmest) = (*ranges[0].start(), *ranges[0].end());
    Some(discomfort(21_f64.clamp(coldest, warmest))..=discomfort(coldest).max(discomfort(warmest)))
}

const QUERY: &str = "SELECT count(*) FROM readings WHERE discomfort(celsius(fahrenheit)) > 30";

async fn context() -> Result<SessionContext> {
    let ctx = SessionContext::new().with_bonsai()?;
    let celsius = of_one_number("celsius", |fahrenheit| (fahrenheit - 32.0) / 1.8);
    let discomfort = of_one_number("discomfort", discomfort);

    let rising = BoundRule::monotone([Trend::Rising]);
    let mistake = rising.check(&discomfort, &[Float64]).expect_err("discomfort falls before it rises");
    println!("{mistake}");

    for (function, rule) in [(celsius, rising), (discomfort, BoundRule::interval(discomfort_bounds))] {
        rule.check(&function, &[Float64])?;
        ctx.register_udf(rule.attach(function)?);
    }
    ctx.sql(
        "CREATE TABLE readings AS SELECT value * 7919 % 100000 / 1000.0 AS fahrenheit FROM range(100000)",
    )
    .await?;
    ctx.bonsai_sql("CREATE INDEX ON readings (fahrenheit)").await?;
    Ok(ctx)
}

#[tokio::main]
async fn main() -> Result<()> {
    let ctx = context().await?;
    ctx.sql(QUERY).await?.show().await?;
    ctx.sql(&format!("EXPLAIN ANALYZE {QUERY}")).await?.show().await
}

#[tokio::test]
async fn the_query_prunes_through_both_functions() -> Result<()> {
    let ctx = context().await?;
    let report = ctx.sql(&format!("EXPLAIN ANALYZE {QUERY}")).await?.to_string().await?;
    let parts = ["discomfort_hi(", "celsius_lo(fahrenheit.lo", "rows_undecided=0"];
    assert!(parts.iter().all(|part| report.contains(part)), "{report}");
    let with_bonsai = ctx.sql(QUERY).await?.collect().await?;
    ctx.sql("SET bonsai.enabled = false").await?;
    assert_eq!(with_bonsai, ctx.sql(QUERY).await?.collect().await?);
    Ok(())
}
