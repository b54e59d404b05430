//! Expressions too large to analyse are declined, or analysed in part.

use bonsai_sql_tests::{Mode, Session};
use datafusion::logical_expr::{Expr, col, lit};
use datafusion::physical_plan::collect;

use crate::data::{pair, square};
use crate::explain::details;

async fn indexed() -> Session {
    let session = pair(&square(2000, 1000.0, 1), &square(4, 1000.0, 2));
    session.run("CREATE INDEX i ON a (x, id) WITH (leaf_size = 4)").await;
    session
}

/// DataFusion's own recursion needs a large stack in a debug build.
fn on_large_stack(test: impl Future<Output = ()> + Send + 'static) {
    let runtime = tokio::runtime::Builder::new_multi_thread().thread_stack_size(512 << 20).build().unwrap();
    runtime.block_on(runtime.spawn(test)).unwrap();
}

#[test]
fn ten_thousand_ors_and_a_thousand_levels_are_declined() {
    on_large_stack(async {
        let session = indexed().await;
        let mut terms: Vec<Expr> = (0..10_000).map(|n| col("x").lt(lit(f64::from(-n) - 900.0))).collect();
        while terms.len() > 1 {
            terms = terms.chunks(2).filter_map(|pair| pair.iter().cloned().reduce(Expr::or)).collect();
        }
        // DataFusion itself takes a minute to plan arithmetic that deep.
        let deep =
            (0..500).fold(col("x").lt(lit(0.0)), |inner, n| inner.or(col("id").eq(lit(n as i64))).is_true());
        for condition in [terms.remove(0), deep] {
            let mut counts = Vec::new();
            for mode in [Mode::Off, Mode::Compiled] {
                session.set_mode(mode);
                let frame = session.ctx.table("a").await.unwrap().filter(condition.clone()).unwrap();
                let plan = frame.create_physical_plan().await.unwrap();
                let outcome = bonsai_sql_tests::Outcome {
                    batches: collect(plan.clone(), session.ctx.task_ctx()).await.unwrap(),
                    plan,
                };
                assert!(outcome.operators().is_empty());
                counts.push(outcome.rows().len());
            }
            assert!(counts[0] > 0 && counts[0] == counts[1]);
        }
        let chain: Vec<String> = (0..150).map(|n| format!("x < -{}", 900 + n)).collect();
        assert!(
            details(&session, &format!("SELECT id FROM a WHERE {}", chain.join(" OR ")))
                .await
                .contains("too large")
        );
    });
}

#[tokio::test]
async fn a_long_list_is_one_lookup() {
    let session = indexed().await;
    let items: Vec<String> = (0..10_000).map(|n| (n * 101).to_string()).collect();
    let outcome = session
        .check(Mode::Compiled, &format!("SELECT id FROM a WHERE id IN ({}) AND x < 0", items.join(", ")))
        .await;
    assert!(
        !outcome.rows().is_empty()
            && outcome.counter("rows_undecided") == 0
            && outcome.counter("nodes_pruned") > 0
    );
}

/// These fit the limits on size, and make very many terms or very deep ones. The stack is a test's usual 2 MB.
#[tokio::test]
async fn a_wide_expression_is_analysed_in_part() {
    let session = indexed().await;
    let branches: String = (0..700).map(|n| format!(" WHEN x < {} THEN id", n - 990)).collect();
    let waves: Vec<String> = (1..500).map(|n| format!("sin(x * {n})")).collect();
    for wide in [format!("CASE{branches} END > 3"), format!("greatest({}) > 0.5", waves.join(", "))] {
        let outcome =
            session.check(Mode::Compiled, &format!("SELECT id FROM a WHERE x < -900 AND {wide}")).await;
        assert!(!outcome.rows().is_empty() && outcome.counter("rows_tested") < 400);
    }
}
