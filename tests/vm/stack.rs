// SPDX-License-Identifier: GPL-2.0

//! The deepest chain of calls in the module, from its machine code.

use grainfs_tests::vm::{success, top};
use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

/// Of the 16 KiB of a kernel stack. The rest is for the module's callers and the kernel's own
/// functions.
const LIMIT: u64 = 11 << 10;

#[derive(Default)]
struct Function<'a> {
    frame: u64,
    calls: BTreeSet<&'a str>,
}

type Functions<'a> = BTreeMap<&'a str, Function<'a>>;

/// Reads what `objdump -dr` prints. A call through a pointer is not followed.
fn functions(listing: &str) -> Functions<'_> {
    let mut functions = Functions::new();
    for text in listing.split("\n\n") {
        let Some((heading, body)) = text.split_once(">:\n") else {
            continue;
        };
        let name = heading.split_once(" <").unwrap().1;
        let mut function = Function {
            frame: 8,
            ..Function::default()
        };
        for line in body.lines() {
            match line.split_whitespace().collect::<Vec<_>>()[1..] {
                ["push", _] => function.frame += 8,
                ["sub", operands] => {
                    let bytes = operands
                        .strip_prefix("$0x")
                        .and_then(|it| it.strip_suffix(",%rsp"));
                    let bytes = bytes.and_then(|bytes| u32::from_str_radix(bytes, 16).ok());
                    function.frame += u64::from(bytes.unwrap_or(0));
                }
                ["R_X86_64_PLT32", target] => {
                    _ = function.calls.insert(target.trim_end_matches("-0x4"))
                }
                [mnemonic, _, target] => {
                    let target = target.trim_matches(['<', '>']);
                    if mnemonic == "call" || (mnemonic.starts_with('j') && target != name) {
                        function.calls.insert(target);
                    }
                }
                _ => {}
            }
        }
        functions.insert(name, function);
    }
    functions
}

/// The bytes and the functions of each function's deepest chain, or `None` while that is sought.
type Chains<'a> = BTreeMap<&'a str, Option<(u64, Vec<&'a str>)>>;

fn deepest<'a>(
    name: &'a str,
    functions: &Functions<'a>,
    known: &mut Chains<'a>,
) -> (u64, Vec<&'a str>) {
    let Some(function) = functions.get(name) else {
        return Default::default();
    };
    if let Some(chain) = known.get(name) {
        return chain
            .clone()
            .unwrap_or_else(|| panic!("{name} is recursive"));
    }
    known.insert(name, None);
    let below = function
        .calls
        .iter()
        .map(|callee| deepest(callee, functions, known))
        .max();
    let (bytes, chain) = below.unwrap_or_default();
    let chain = (function.frame + bytes, [vec![name], chain].concat());
    known.insert(name, Some(chain.clone()));
    chain
}

#[test]
fn no_chain_of_calls_comes_near_the_end_of_the_kernel_stack() {
    let mut objdump = Command::new("objdump");
    objdump
        .args(["-dr", "--no-show-raw-insn"])
        .arg(top().join("target/module/grainfs.ko"));
    let listing = success(objdump.output().unwrap());
    let (functions, mut known) = (functions(&listing), Chains::new());
    let (bytes, chain) = functions
        .keys()
        .map(|name| deepest(name, &functions, &mut known))
        .max()
        .unwrap();

    let frames: String = chain
        .iter()
        .map(|name| format!("\n{:6} {name}", functions[name].frame))
        .collect();
    println!("{bytes} bytes:{frames}");
    let longest = known.values().flatten().map(|(_, chain)| chain.len()).max();
    assert!(longest > Some(10), "the listing was not understood");
    assert!(bytes <= LIMIT);
}
