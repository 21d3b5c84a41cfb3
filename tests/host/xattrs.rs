// SPDX-License-Identifier: GPL-2.0

//! Extended attributes.

use grainfs_engine::{Changes, Error, NewFile, XattrChange, XattrName};
use grainfs_tests::engine::{Engine, MIB, REGULAR};
use grainfs_tests::model::operation::pattern;
use grainfs_tests::workloads::fill::fill_one;
use std::collections::BTreeMap;

#[test]
fn a_small_attribute_takes_one_sub_block_and_a_large_one_little_more_than_its_size() {
    for (len, most) in [
        (0, 128),
        (90, 128),
        (700, 896),
        (5000, 5248),
        (65_536, 65_536 + 384),
    ] {
        let engine = Engine::new(4 * MIB);
        let value = pattern(1, len);
        let xattrs = [(XattrName::new(b"user.name").unwrap(), &value[..])];
        let file = engine
            .create(
                "file",
                &NewFile {
                    xattrs: &xattrs,
                    ..REGULAR
                },
            )
            .unwrap();
        assert!(engine.attributes("file").allocated <= most, "{len} bytes");
        assert_eq!(
            engine.xattrs(file).unwrap(),
            [("user.name".to_owned(), value)].into()
        );
    }
}

#[test]
fn thousands_of_attributes_of_all_sizes_change_move_and_go_with_their_file() {
    let engine = Engine::new(16 * MIB);
    let (fresh, file) = (engine.free(), engine.create("file", &REGULAR).unwrap());
    let (mut rng, mut model) = (fastrand::Rng::with_seed(1), BTreeMap::new());
    for round in 0..20_000 {
        let number = rng.usize(..3000);
        let name = format!("user.{number:_>width$}", width = number % 251);
        let value = (rng.u8(..3) > 0).then(|| {
            pattern(
                round,
                rng.choice([10, 310, 2000])
                    .map_or(0, |most| rng.usize(..most)),
            )
        });
        let outcome = engine.set_xattr(file, &name, value.as_deref());
        match value {
            Some(value) => _ = (outcome.unwrap(), model.insert(name, value)),
            None => assert_eq!(
                outcome,
                model.remove(&name).map(drop).ok_or(Error::NoAttribute)
            ),
        }
    }
    assert!(engine.compact_fully() > 0);
    assert!(engine.xattrs(file).unwrap() == model);
    engine.assert_clean();
    engine.remove("file").unwrap();
    engine.assert_clean();
    assert!(fresh - engine.free() <= 8192);
}

#[test]
fn a_refused_change_changes_nothing() {
    let mut engine = Engine::new(4 * MIB);
    let (file, name) = (
        engine.create("file", &REGULAR).unwrap(),
        XattrName::new(b"user.a").unwrap(),
    );
    engine.set_xattr(file, "user.a", Some(b"old")).unwrap();
    fill_one(&mut engine, "ballast");
    let set = |value: &[u8], exists| {
        let others = Changes {
            permissions: Some(0),
            ..Changes::default()
        };
        engine
            .fs
            .set_xattr(
                file,
                XattrChange {
                    name,
                    value: Some(value),
                    exists,
                },
                &others,
            )
            .err()
    };
    let errors = [
        set(b"new", Some(false)),
        set(&[1; 65_537], None),
        set(&[1; 65_536], None),
    ];
    assert_eq!(
        errors,
        [Error::Exists, Error::OutOfRange, Error::NoSpace].map(Some)
    );
    assert_eq!(
        engine.fs.xattr(file, name, Some(&mut [0; 2])),
        Err(Error::OutOfRange)
    );
    assert_eq!(
        (
            &engine.xattrs(file).unwrap()["user.a"][..],
            engine.attributes("file").permissions
        ),
        (&b"old"[..], 0o644)
    );
    engine.set_xattr(file, "user.a", None).unwrap();
    engine.assert_clean();
}
