//! Takes any smaller case that still fails, until there is none.

use super::case::{Case, Difference, Table, Verdict};

/// `turn` is the one on which the case failed.
pub async fn shrink(mut case: Case, mut difference: Difference, turn: Option<usize>) -> (Case, Difference) {
    // Changes that have just been tried in vain seldom work after the next, so they come last.
    let mut first = 0;
    'smaller: loop {
        let mut candidates = Vec::from_iter(smaller(&case).into_iter().enumerate());
        let tried = first.min(candidates.len());
        candidates.rotate_left(tried);
        for (at, candidate) in candidates {
            if let Ok(opened) = candidate.open().await
                && let Verdict::Differed(found) = candidate.judge(&opened.session, turn).await
                && found.is_error == difference.is_error
            {
                (case, difference, first) = (candidate, found, at);
                continue 'smaller;
            }
        }
        return (case, difference);
    }
}

fn smaller(case: &Case) -> Vec<Case> {
    let mut found = Vec::new();
    for (index, table) in case.tables.iter().enumerate() {
        found.extend(smaller_tables(table, &case.query.to_string()).into_iter().map(|table| {
            let mut changed = case.clone();
            changed.tables[index] = table;
            changed
        }));
    }
    // The query's own shape stays, and so its outermost part.
    let queries = case.query.simpler().into_iter().filter(|query| query.form == case.query.form);
    found.splice(0..0, queries.map(|query| Case { query, ..case.clone() }));
    found
}

fn smaller_tables(table: &Table, query: &str) -> Vec<Table> {
    let mut found = Vec::new();
    for (at, column) in table
        .columns
        .iter()
        .enumerate()
        .filter(|(_, column)| !query.contains(&column.name) && table.columns.len() > 1)
    {
        let mut narrower = table.clone();
        narrower.columns.remove(at);
        narrower.rows.iter_mut().for_each(|(_, values)| _ = values.remove(at));
        narrower.index = table.index.as_ref().map(|index| {
            index.replace(&format!("{}, ", column.name), "").replace(&format!(", {})", column.name), ")")
        });
        found.push(narrower);
    }
    let sizes =
        std::iter::successors(Some(table.rows.len()), |size| Some(size / 2)).take_while(|&size| size > 0);
    for (start, size) in
        sizes.flat_map(|size| (0..table.rows.len()).step_by(size).map(move |start| (start, size)))
    {
        let mut shorter = table.clone();
        shorter.rows.drain(start..table.rows.len().min(start + size));
        found.push(shorter);
    }
    found
}
