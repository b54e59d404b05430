//! Sorts pairs of outcomes into those that the contract allows and those that it does not.

use std::collections::BTreeMap;
use std::fmt;

use crate::engine::Ran;

/// Queries whose listed rows are one of several answers, by the order in which stock reads.
const ORDER_DEPENDENT: [&str; 3] = [
    // Two rows tie for `last_value`.
    "test_files/group_by.slt:3065",
    // It reads what a LIMIT without ORDER BY wrote.
    "test_files/parquet.slt:76",
    // The piecewise merge join ignores the second sort key, in the listed rows too.
    "test_files/pwmj.slt:232",
];

/// The file itself says that its rows are wrong: a mark join takes `NULL NOT IN (...)` for true.
const WRONG_IN_STOCK: [&str; 1] = ["test_files/null_aware_anti_join.slt:174"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    SameRows,
    BothFail,
    PlanText,
    Unlisted,
    OtherOrder,
    OrderDependent,
    WrongInStock,
    OnlyStockFails,
    Differs,
}

impl Verdict {
    fn of(off: &Ran, on: &Ran) -> Self {
        let (stock, ours) = match (&off.result, &on.result) {
            (Err(_), Err(_)) => return Verdict::BothFail,
            (Err(_), Ok(_)) => return Verdict::OnlyStockFails,
            (Ok(_), Err(_)) => return Verdict::Differs,
            (Ok(stock), Ok(ours)) => (stock, ours),
        };
        let sorted = |rows: &Vec<Vec<String>>| {
            let mut rows = rows.clone();
            rows.sort_unstable();
            rows
        };
        if stock == ours || off.gave_listed_rows && on.gave_listed_rows {
            Verdict::SameRows
        } else if off.sql.trim_start().to_uppercase().starts_with("EXPLAIN") {
            Verdict::PlanText
        } else if sorted(stock) == sorted(ours) && !off.sql.to_uppercase().contains("ORDER BY") {
            Verdict::OtherOrder
        } else if !off.gave_listed_rows && !on.used_bonsai {
            Verdict::Unlisted
        } else if ORDER_DEPENDENT.contains(&off.place.as_str()) {
            Verdict::OrderDependent
        } else if WRONG_IN_STOCK.contains(&off.place.as_str()) {
            Verdict::WrongInStock
        } else {
            Verdict::Differs
        }
    }

    fn describe(self) -> &'static str {
        match self {
            Verdict::SameRows => "give the same rows",
            Verdict::BothFail => "fail both ways: as the file expects, or for data that the crate lacks",
            Verdict::PlanText => "differ in plan text",
            Verdict::Unlisted => "vary with no Bonsai operator, as random() and the list of settings do",
            Verdict::OtherOrder => "give the same rows in another order, where none is asked for",
            Verdict::OrderDependent => "depend on the order of rows in stock too",
            Verdict::WrongInStock => "give rows in stock that the file says are wrong",
            Verdict::OnlyStockFails => "fail only with Bonsai off",
            Verdict::Differs => "DIFFER",
        }
    }
}

#[derive(Default)]
pub struct Tally {
    /// How many statements, and how many of those used a Bonsai operator.
    counts: BTreeMap<Verdict, (usize, usize)>,
}

impl Tally {
    pub fn add(&mut self, off: Vec<Ran>, on: Vec<Ran>) {
        assert_eq!(off.len(), on.len());
        for (off, on) in off.iter().zip(&on) {
            let verdict = Verdict::of(off, on);
            if verdict >= Verdict::WrongInStock {
                println!(
                    "{} {}\n{}\n  off: {:.300}\n  on: {:.300}\n",
                    off.place,
                    verdict.describe(),
                    off.sql,
                    format!("{:?}", off.result),
                    format!("{:?}", on.result)
                );
            }
            let counts = self.counts.entry(verdict).or_default();
            *counts = (counts.0 + 1, counts.1 + usize::from(on.used_bonsai));
        }
    }

    pub fn passes(&self) -> bool {
        !self.counts.contains_key(&Verdict::Differs) && self.counts.values().any(|counts| counts.1 > 0)
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (all, used) =
            self.counts.values().fold((0, 0), |sums, counts| (sums.0 + counts.0, sums.1 + counts.1));
        writeln!(f, "{all} statements, of which {used} used a Bonsai operator")?;
        self.counts.iter().try_for_each(|(verdict, (all, used))| {
            writeln!(f, "{all:>7} ({used:>4} with an operator) {}", verdict.describe())
        })
    }
}
