//! The example scripts, and the recipes in the manual.

use crate::{output, project_file};

fn read(path: &str) -> String {
    std::fs::read_to_string(project_file(path)).unwrap()
}

#[test]
fn the_demo_gives_the_same_counts_off_and_on() {
    // Smaller tables, since tests are not optimised.
    let script = read("examples/sql/demo.sql")
        .replace("5000000", "100000")
        .replace("id < 20000", "id < 1000")
        .replace("39999", "21000");
    let printed = output("csv", &script);
    let counts = |mode: &str| {
        printed.lines().filter_map(|line| line.strip_prefix(mode)?.parse().ok()).collect::<Vec<u32>>()
    };
    assert!(
        counts("off,").len() == 2 && counts("off,") == counts("on,") && !counts("on,").contains(&0),
        "{printed}"
    );
    assert_eq!(
        output("csv", &script.replace("SELECT 'on'", "EXPLAIN SELECT 'on'"))
            .matches("Exec: index=points_xy")
            .count(),
        1
    );
}

#[test]
fn the_explain_example_shows_a_traversal() {
    let printed = output("csv", &read("examples/sql/explain.sql"));
    assert!(
        ["tree Packed", "BonsaiAggregateExec", "always=[", "nodes_visited="]
            .iter()
            .all(|part| printed.contains(part)),
        "{printed}"
    );
}

/// A recipe is a block of SQL that ends with a query, and then a block with its result.
#[test]
fn the_recipes_give_the_results_shown() {
    let page =
        read("docs/joins.md") + &read("docs/search.md") + &read("docs/spatial.md") + &read("docs/3d.md");
    let blocks: Vec<&str> = page.split("```").skip(1).step_by(2).collect();
    let recipes: Vec<_> = blocks
        .windows(2)
        .filter_map(|pair| Some((pair[0].strip_prefix("sql\n")?, pair[1].strip_prefix("text\n")?)))
        .collect();
    assert_eq!(recipes.len(), 17);
    for (script, shown) in recipes {
        // Stock cannot run a subquery with a limit.
        let stock =
            (!script.contains("LIMIT 1)") && !script.contains("LATERAL")).then_some("enabled = false");
        for setting in stock.into_iter().chain(["force = false", "force = true"]) {
            assert_eq!(output("table", &format!("SET bonsai.{setting}; {script}")), shown);
        }
        let (set_up, query) = script.rsplit_once("\n\n").unwrap();
        let plan = output("csv", &format!("SET bonsai.force = true; {set_up} EXPLAIN ANALYZE {query}"));
        assert!(plan.contains("nodes_visited=") && !plan.contains("fell_back=1"), "{plan}");
    }
}
