//! Imports point one way: down the list of modules in each core crate's root, and never in a circle through a folder.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

use crate::project_file;

/// From the crate's root.
type ItemPath = Vec<String>;

#[derive(Default)]
struct Module {
    is_folder: bool,
    /// In the order of their declarations.
    children: Vec<String>,
    defined: BTreeSet<String>,
    used: Vec<ItemPath>,
}

#[derive(Default)]
struct Crate(BTreeMap<ItemPath, Module>);

fn extended(path: &[String], name: impl ToString) -> ItemPath {
    [path, &[name.to_string()]].concat()
}

/// Each path in a tree of them, such as `super::{a, b::c}`.
fn expand(mut path: ItemPath, tokens: &[TokenTree]) -> Vec<ItemPath> {
    let is_punct = |token: &TokenTree, text| matches!(token, TokenTree::Punct(one) if one.as_char() == text);
    match tokens.first() {
        Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Brace => {
            let members = Vec::from_iter(group.stream());
            let members = members.split(|token| is_punct(token, ',')).filter(|member| !member.is_empty());
            return members.flat_map(|member| expand(path.clone(), member)).collect();
        }
        Some(TokenTree::Ident(name)) if name == "crate" => path.clear(),
        Some(TokenTree::Ident(name)) if name == "super" => drop(path.pop()),
        Some(TokenTree::Ident(name)) if name != "self" => path.push(name.to_string()),
        _ => return vec![path],
    }
    match tokens {
        [_, first, second, rest @ ..] if is_punct(first, ':') && is_punct(second, ':') => expand(path, rest),
        _ => vec![path],
    }
}

impl Crate {
    fn read(source: &Path) -> Self {
        let mut all = Self::default();
        all.read_file(&[], &source.join("lib.rs"));
        all
    }

    fn read_file(&mut self, module: &[String], file: &Path) {
        let tokens = std::fs::read_to_string(file).unwrap().parse().unwrap();
        self.0.entry(module.to_vec()).or_default().is_folder = file.ends_with("mod.rs");
        self.read_tokens(module, file.parent().unwrap(), tokens);
    }

    fn read_tokens(&mut self, module: &[String], folder: &Path, tokens: TokenStream) {
        let tokens = Vec::from_iter(tokens);
        let word = |at: usize| match tokens.get(at) {
            Some(TokenTree::Group(_)) | None => String::new(),
            Some(token) => token.to_string(),
        };
        for (at, token) in tokens.iter().enumerate() {
            let own = self.0.entry(module.to_vec()).or_default();
            match (token, word(at).as_str()) {
                (TokenTree::Group(group), _) if at > 1 && word(at - 2) == "mod" => {
                    self.read_tokens(&extended(module, word(at - 1)), folder, group.stream());
                }
                (TokenTree::Group(group), _) => self.read_tokens(module, folder, group.stream()),
                (_, "mod") if word(at + 2) == ";" => {
                    let name = word(at + 1);
                    own.children.push(name.clone());
                    let files = [folder.join(format!("{name}.rs")), folder.join(&name).join("mod.rs")];
                    self.read_file(&extended(module, name), files.iter().find(|file| file.exists()).unwrap());
                }
                (_, "struct" | "enum" | "trait" | "type" | "fn" | "const") => {
                    own.defined.insert(word(at + 1));
                }
                (_, "crate" | "super") if word(at + 1) == ":" && (at == 0 || word(at - 1) != ":") => {
                    own.used.extend(expand(module.to_vec(), &tokens[at..]));
                }
                _ => {}
            }
        }
    }

    /// The module that `path` leads to, through a parent's export of what one of its children defines.
    fn owner<'a>(&'a self, path: &'a [String]) -> &'a [String] {
        let depth = (0..=path.len()).rfind(|&depth| self.0.contains_key(&path[..depth])).unwrap();
        let defines = |(at, module): &(&ItemPath, &Module)| {
            at.starts_with(&path[..depth])
                && path.get(depth).is_some_and(|name| module.defined.contains(name))
        };
        self.0.iter().find(defines).map_or(&path[..depth], |(at, _)| at)
    }

    /// Each pair of siblings of which the first uses the second.
    fn imports(&self) -> BTreeSet<(&[String], &[String])> {
        let uses = self.0.iter().flat_map(|(user, module)| module.used.iter().map(move |used| (user, used)));
        uses.filter_map(|(user, used)| {
            let used = self.owner(used);
            let fork = user.iter().zip(used).position(|(a, b)| a != b)?;
            Some((&user[..=fork], &used[..=fork]))
        })
        .collect()
    }

    fn faults(&self) -> Vec<String> {
        let (imports, layers) = (self.imports(), &self.0[&Vec::new()].children);
        let layer = |module: &[String]| layers.iter().position(|layer| [layer.clone()] == module);
        let mut faults = Vec::new();
        for &(user, used) in &imports {
            let mut reached = vec![used];
            while let Some(&(_, next)) =
                imports.iter().find(|(from, to)| reached.contains(from) && !reached.contains(to))
            {
                reached.push(next);
            }
            if layer(user).is_some() && layer(used) > layer(user) {
                faults.push(format!("{} uses {}, which is listed after it", user[0], used[0]));
            } else if self.0[user].is_folder && reached.contains(&user) {
                faults.push(format!("{} uses {}, which leads back to it", user.join("::"), used.join("::")));
            }
        }
        faults
    }
}

#[test]
fn imports_point_one_way() {
    let faults = ["bonsai-planner", "bonsai-index", "bonsai-datafusion"].map(|name| {
        let modules = Crate::read(&project_file(name).join("src"));
        assert!(modules.imports().len() > 30, "{name}");
        modules.faults()
    });
    assert!(faults.iter().all(Vec::is_empty), "{faults:#?}");
}

#[test]
fn a_circle_is_found_through_groups_and_exports() {
    let folder = tempfile::tempdir().unwrap();
    for (file, text) in [
        ("lib.rs", "mod low; mod high; pub use high::Top;"),
        ("low.rs", "/// Not [`crate::high`].\nfn make() { vec![crate::Top]; }"),
        ("high/mod.rs", "mod a; mod b; pub struct Top; use b::Second;"),
        ("high/a/mod.rs", "use super::{Second, Top}; pub struct First;"),
        ("high/b.rs", "use crate::{high::{a::First}}; pub struct Second;"),
    ] {
        let file = folder.path().join(file);
        std::fs::create_dir_all(file.parent().unwrap()).unwrap();
        std::fs::write(file, text).unwrap();
    }
    assert_eq!(
        Crate::read(folder.path()).faults(),
        ["high::a uses high::b, which leads back to it", "low uses high, which is listed after it"]
    );
}

#[test]
fn an_embedder_builds_none_of_the_front_ends_formats() {
    let manifest = |name: &str| std::fs::read_to_string(project_file(name).join("Cargo.toml")).unwrap();
    for library in
        ["calamine", "csv", "flatgeobuf", "noodles-vcf", "object_store", "rusqlite", "shapefile", "zip"]
    {
        let uses = |name, library| manifest(name).contains(&format!("\n{library}.workspace"));
        assert!(uses("bonsai-files", library));
        assert!(!["bonsai-datafusion", "bonsai-index", "bonsai-planner"].iter().any(|name| uses(
            name, library
        ) || uses(
            name,
            "bonsai-files"
        )));
    }
}
