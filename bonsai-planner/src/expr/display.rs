//! Prints expressions. A long part that is used twice gets a name, so text stays linear in size.

use std::collections::HashMap;

use super::{Arena, ExprId, Field, Node, Part};
use crate::ops::{Notation, Precedence};

const LONGEST_REPEATED: usize = 48;

impl Arena {
    pub fn display(&self, root: ExprId) -> String {
        let ids = self.reachable(&[root]);
        let mut uses: HashMap<ExprId, usize> = HashMap::new();
        for &operand in ids.iter().flat_map(|&id| self.operands(id)) {
            *uses.entry(operand).or_default() += 1;
        }
        let mut printed: HashMap<ExprId, (String, Precedence)> = HashMap::new();
        let mut definitions = Vec::new();
        for id in ids {
            let (mut text, mut precedence) = self.print(id, &printed);
            if uses.get(&id).is_some_and(|&count| count > 1) && text.len() > LONGEST_REPEATED {
                let name = format!("${}", definitions.len() + 1);
                definitions.push(format!("{name} = {text}"));
                (text, precedence) = (name, Precedence::Atom);
            }
            printed.insert(id, (text, precedence));
        }
        let text = &printed[&root].0;
        if definitions.is_empty() {
            text.clone()
        } else {
            format!("({text} where {})", definitions.join("; "))
        }
    }

    pub(crate) fn field_name(&self, field: Field) -> &str {
        self.names.get(&field).map_or("?", String::as_str)
    }

    fn print(&self, id: ExprId, printed: &HashMap<ExprId, (String, Precedence)>) -> (String, Precedence) {
        let atom = |text: String| (text, Precedence::Atom);
        let (op, operands) = match self.node(id) {
            Node::Literal(value) => return atom(value.to_string()),
            Node::Null(_) => return atom("null".to_owned()),
            Node::Field(field, _) => return atom(self.field_name(*field).to_owned()),
            Node::Opaque { label, .. } => return atom(label.clone()),
            Node::Input { field, part, .. } => {
                let suffix = match part {
                    Part::Lo => ".lo".to_owned(),
                    Part::Hi => ".hi".to_owned(),
                    Part::Volume(form) => format!(".{}", form.name()),
                    Part::Value | Part::RowKind | Part::SubtreeKinds => String::new(),
                };
                return atom(format!("{}{suffix}", self.field_name(*field)));
            }
            Node::Call(op, operands) => (op, operands),
        };
        let operand = |index: usize, bare: &dyn Fn(Precedence) -> bool| {
            let (text, precedence) = &printed[&operands[index]];
            if bare(*precedence) { text.clone() } else { format!("({text})") }
        };
        match op.operator().notation() {
            Notation::Function(name) => {
                let operands: Vec<_> = (0..operands.len()).map(|i| operand(i, &|_| true)).collect();
                atom(format!("{name}({})", operands.join(", ")))
            }
            Notation::Name(name) => atom(name),
            Notation::Prefix(symbol) => {
                (format!("{symbol}{}", operand(0, &|p| p == Precedence::Atom)), Precedence::Prefix)
            }
            Notation::Infix(symbol, own) => {
                let associative = own <= Precedence::And;
                let left = operand(0, &|p| p >= own);
                let right = operand(1, &|p| p > own || associative && p == own);
                (format!("{left} {symbol} {right}"), own)
            }
        }
    }
}
