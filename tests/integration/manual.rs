//! The manual keeps up with the product: its links lead somewhere, each alert has its place in the runbook, and each
//! warning is listed.

use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
};

use syn::{Expr, ExprLit, Lit, visit::Visit};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

/// All the files below `folder` that end in `extension`.
fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths =
        fs::read_dir(Path::new(ROOT).join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let below = |path: PathBuf| match path.is_dir() {
        true => files(&path, extension),
        false => {
            path.extension().is_some_and(|it| it == extension).then_some(path).into_iter().collect()
        }
    };
    paths.flat_map(below).collect()
}

/// Whether `link`, in a file of `folder`, names a file, and a heading of it if it names one.
fn leads_somewhere(folder: &Path, own: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let path = if file.is_empty() { own.into() } else { folder.join(file) };
    let slug = |heading: &str| -> String {
        let kept = heading.trim().chars().filter(|&c| c.is_alphanumeric() || " -_".contains(c));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    let has_anchor = || {
        read(&path)
            .lines()
            .any(|line| line.starts_with('#') && slug(line.trim_start_matches('#')) == anchor)
    };
    path.exists() && (anchor.is_empty() || has_anchor())
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for page in files("docs".as_ref(), "md").into_iter().chain([Path::new(ROOT).join("README.md")])
    {
        let text = read(&page);
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        let own = links.filter(|link| !link.contains("://"));
        let lost = own.filter(|link| !leads_somewhere(page.parent().unwrap(), &page, link));
        broken.extend(lost.map(|link| format!("{}: {link}", page.display())));
    }
    assert_eq!(broken, [""; 0]);
}

#[test]
fn every_alert_links_to_a_part_of_the_runbook_that_names_it() {
    let (rules, runbook, root) =
        (read("deploy/prometheus/alerts.yml"), read("docs/runbook.md"), Path::new(ROOT));
    let alerts: Vec<_> = rules.split("- alert: ").skip(1).collect();
    assert!(alerts.len() > 10);
    for alert in alerts {
        let name = alert.lines().next().unwrap();
        let link =
            alert.lines().find_map(|line| line.trim().strip_prefix("runbook_url: ")).expect(name);
        assert!(
            link.starts_with("docs/runbook.md#") && leads_somewhere(root, root, link),
            "{name}"
        );
        assert!(runbook.contains(&format!("`{name}`")), "{name}");
    }
}

/// The source's string constants, and the messages that it logs as warnings or errors.
#[derive(Default)]
struct Warnings {
    constants: HashMap<String, String>,
    messages: Vec<String>,
}

impl Visit<'_> for Warnings {
    fn visit_item_const(&mut self, item: &syn::ItemConst) {
        if let Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) = &*item.expr {
            self.constants.insert(format!("{{{}}}", item.ident), text.value());
        }
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        if call
            .path
            .segments
            .last()
            .is_some_and(|name| name.ident == "warn" || name.ident == "error")
        {
            let mut texts = call
                .tokens
                .clone()
                .into_iter()
                .map(|token| syn::parse2::<syn::LitStr>(token.into()));
            self.messages.extend(texts.find_map(Result::ok).map(|text| text.value()));
        }
    }

    fn visit_expr_method_call(&mut self, call: &syn::ExprMethodCall) {
        match call.args.last().filter(|_| call.method == "warn_once") {
            Some(Expr::Lit(ExprLit { lit: Lit::Str(text), .. })) => {
                self.messages.push(text.value())
            }
            Some(Expr::Path(name)) => {
                self.messages.push(format!("{{{}}}", name.path.segments.last().unwrap().ident))
            }
            _ => {}
        }
        syn::visit::visit_expr_method_call(self, call);
    }
}

#[test]
fn every_warning_is_listed_by_its_opening_words() {
    let (mut warnings, list) = (Warnings::default(), read("docs/log.md"));
    for file in files("src".as_ref(), "rs") {
        warnings.visit_file(&syn::parse_file(&read(file)).unwrap());
    }
    assert!(warnings.messages.len() > 40);
    let opening = |message: &String| {
        let message = warnings.constants.get(message).unwrap_or(message);
        let fixed = message
            .split('{')
            .map(|part| part.rsplit('}').next().unwrap().trim_matches([' ', ',', ':']));
        let words = fixed.max_by_key(|part| part.len()).unwrap().split(' ').take(5);
        words.collect::<Vec<_>>().join(" ").trim_end_matches([',', ';', ':']).to_owned()
    };
    let missing: Vec<_> =
        warnings.messages.iter().map(opening).filter(|words| !list.contains(words)).collect();
    assert_eq!(missing, [""; 0]);
}
