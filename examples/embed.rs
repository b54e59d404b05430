//! Adds Bonsai to a `SessionContext`. Run it with `cargo run --example embed`.

use bonsai_datafusion::BonsaiExt;
use datafusion::error::Result;
use datafusion::prelude::{DataFrame, SessionContext, col, lit};

async fn context() -> Result<SessionContext> {
    let ctx = SessionContext::new().with_bonsai()?;
    ctx.sql(
        "CREATE TABLE points AS SELECT value % 401 - 200 AS x, value / 401 - 200 AS y FROM range(160801)",
    )
    .await?;
    ctx.bonsai_sql("CREATE INDEX p ON points (x, y)").await?;
    Ok(ctx)
}

/// A filter uses the index, whether it is written in SQL or as a data frame.
async fn near_the_origin(ctx: &SessionContext) -> Result<DataFrame> {
    ctx.table("points").await?.filter((col("x") * col("x") + col("y") * col("y")).lt(lit(2)))
}

/// A join needs no index.
async fn neighbours(ctx: &SessionContext) -> Result<DataFrame> {
    ctx.sql("SELECT a.value, b.value AS neighbour FROM range(10000) a JOIN range(10000) b ON abs(a.value - b.value) = 1").await
}

#[tokio::main]
async fn main() -> Result<()> {
    let ctx = context().await?;
    near_the_origin(&ctx).await?.show().await?;
    near_the_origin(&ctx).await?.explain(false, false)?.show().await?;
    println!("{} pairs of neighbours", neighbours(&ctx).await?.count().await?);
    Ok(())
}

#[tokio::test]
async fn both_queries_run_as_traversals() -> Result<()> {
    let ctx = context().await?;
    for (frame, rows) in [(near_the_origin(&ctx).await?, 5), (neighbours(&ctx).await?, 19_998)] {
        let plan = frame.clone().create_physical_plan().await?;
        assert!(
            datafusion::physical_plan::displayable(plan.as_ref())
                .indent(false)
                .to_string()
                .contains("Bonsai")
        );
        assert_eq!(frame.count().await?, rows);
    }
    Ok(())
}
