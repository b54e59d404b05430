//! `with_bonsai` on a context that is already in use.

use std::sync::Arc;

use bonsai_datafusion::BonsaiExt;
use bonsai_sql_tests::{Mode, Session};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_optimizer::sanity_checker::SanityCheckPlan;
use datafusion::prelude::{SessionContext, col, lit};

use crate::data::square;

fn rule_names(ctx: &SessionContext) -> Vec<String> {
    ctx.state().physical_optimizers().iter().map(|rule| rule.name().to_owned()).collect()
}

#[tokio::test]
async fn the_context_keeps_what_it_had() {
    let state =
        SessionStateBuilder::new().with_default_features().with_config(Session::config().with_batch_size(77));
    let ctx =
        SessionContext::from(state.with_physical_optimizer_rule(Arc::new(SanityCheckPlan::new())).build());
    ctx.sql("CREATE TABLE t AS VALUES (1)").await.unwrap();
    let (before, id) = (rule_names(&ctx), ctx.session_id());
    let session = Session::new(ctx.with_bonsai().unwrap());

    let mut after = rule_names(&session.ctx);
    let at = after.iter().position(|name| name == "Bonsai").unwrap();
    after.retain(|name| !name.starts_with("Bonsai"));
    assert_eq!(
        (after[at - 1].as_str(), &after, session.ctx.state().session_id()),
        ("FilterPushdown", &before, id.as_str())
    );
    assert_eq!(session.run("SELECT * FROM t").await.text(), "1");
    assert_eq!(
        session.run("SHOW datafusion.execution.batch_size").await.text(),
        "datafusion.execution.batch_size 77"
    );
}

#[tokio::test]
async fn a_function_that_shadows_a_built_in_is_kept_and_gets_no_rule() {
    // Which function a rebuilt context keeps depends on a hash order, so try several.
    for _ in 0..8 {
        let ctx = SessionContext::new_with_config(Session::config());
        for (name, arity) in [("power", 2), ("abs", 1)] {
            let constant = |_: &[ColumnarValue]| Ok(ColumnarValue::Scalar(ScalarValue::from(0.0)));
            ctx.register_udf(create_udf(
                name,
                vec![DataType::Float64; arity],
                DataType::Float64,
                Volatility::Immutable,
                Arc::new(constant),
            ));
        }
        let session = Session::new(ctx);
        session.register("t", &square(500, 1000.0, 1));
        session.run("CREATE INDEX i ON t (x)").await;
        assert_eq!(
            session
                .check(Mode::Compiled, "SELECT count(*) FROM t WHERE power(x, 2) < 1 AND abs(x) < 1")
                .await
                .text(),
            "500"
        );
        assert_eq!(session.run("SELECT pow(3, 2)").await.text(), "9.0");
    }
}

#[tokio::test]
async fn data_frames_use_indexes() {
    let session = Session::default();
    session.register("t", &square(5000, 1000.0, 1));
    session.run("CREATE INDEX i ON t (x)").await;
    let frame = session.ctx.table("t").await.unwrap().filter((col("x") * col("x")).lt(lit(100.0))).unwrap();
    let plan = frame.create_physical_plan().await.unwrap();
    let batches =
        datafusion::physical_plan::collect(Arc::clone(&plan), session.ctx.task_ctx()).await.unwrap();
    let outcome = bonsai_sql_tests::Outcome { batches, plan };
    session.set_mode(Mode::Off);
    outcome.assert_rows(&session.run("SELECT * FROM t WHERE x * x < 100").await, "the data frame");
    assert!(outcome.traversed());
}

#[tokio::test]
async fn a_context_that_cannot_take_bonsai_says_why() {
    let bare =
        SessionContext::from(SessionStateBuilder::new().with_physical_optimizer_rules(Vec::new()).build());
    assert!(bare.with_bonsai().err().unwrap().to_string().contains("FilterPushdown"));
    assert!(
        SessionContext::new()
            .bonsai_sql("DROP INDEX i")
            .await
            .unwrap_err()
            .to_string()
            .contains("with_bonsai")
    );
}
