# shellcheck shell=bash
# Runs git, a compiler, SQLite, LMDB and pmempool in the current directory, and prints what their
# checks say.
# shellcheck disable=SC2103,SC2164 # The runner stops the script if cd fails.

git init -q repository; cd repository; git config user.name test; git config user.email test@example.org
for round in 1 2; do cp -r /usr/include/netinet $round; git add .; git commit -qm $round; done
git gc -q --aggressive; git fsck --strict; git status --short; git rev-list --count HEAD; cd ..

echo 'int puts(const char *); int main(void) { return puts("compiled") < 0; }' > main.c; gcc main.c -o main; ./main

for mode in wal delete; do
    insert="begin; insert into t select randomblob(300) from generate_series(1, 200); commit;"
    sqlite3 $mode.db "pragma journal_mode=$mode; pragma mmap_size=9999999; create table t(x); create index i on t(x);
        $insert $insert begin; delete from t; rollback; delete from t where rowid % 4 = 0; vacuum;" > /dev/null
    sqlite3 $mode.db 'pragma integrity_check; select count(*) from t'
done

mkdir lmdb copy; seq 2000 | mdb_load -T lmdb; mdb_copy -c lmdb copy; cmp <(mdb_dump lmdb) <(mdb_dump copy); mdb_stat copy | grep Entries

strace -o /tmp/calls -e mmap pmempool create --size 16M obj pool; pmempool check -v pool | tail -n 1
grep -c 'MAP_SYNC.* = 0x' /tmp/calls | sed 's/^[1-9].*/synchronous/'
