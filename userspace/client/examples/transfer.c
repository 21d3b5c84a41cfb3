// SPDX-License-Identifier: GPL-2.0
/*
 * Opens two accounts with checksums in the empty directory that is given, and moves an amount between them.
 *
 *     cc transfer.c $(pkg-config --cflags --libs grainfs)
 */

#include <fcntl.h>
#include <grainfs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void check(int status, const char *what)
{
	if (status < 0) {
		fprintf(stderr, "%s: %s\n", what, strerror(-status));
		exit(1);
	}
}

int main(int argc, char **argv)
{
	int directory = open(argc > 1 ? argv[1] : ".", O_RDONLY | O_DIRECTORY);
	check(grainfs_set_policy(directory, "protect=checksum"), "policy");

	struct grainfs_file accounts[] = {
		grainfs_to_put("savings", 0600, "100", 3),
		grainfs_to_put("current", 0600, "100", 3),
	};
	check(grainfs_put_files(directory, accounts, 2), "put");

	int savings = openat(directory, "savings", O_WRONLY), current = openat(directory, "current", O_WRONLY);
	struct grainfs_policy policy;
	check(grainfs_get_policy(savings, &policy), "policy");
	if (policy.protect != GRAINFS_PROTECT_CHECKSUM)
		return 1;
	check(grainfs_hint(current, GRAINFS_PLACEMENT_HOT), "hint");

	struct grainfs_edit edits[] = {
		grainfs_write(savings, 0, "70", 2),
		grainfs_truncate(savings, 2),
		grainfs_write(current, 0, "130", 3),
	};
	check(grainfs_transact(edits, 3), "transaction");

	char first[16], second[16];
	struct grainfs_file balances[] = {
		grainfs_to_get("savings", first, sizeof(first)),
		grainfs_to_get("current", second, sizeof(second)),
	};
	check(grainfs_get_files(directory, balances, 2), "get");
	printf("savings: %.*s\ncurrent: %.*s\n", (int)balances[0].result, first, (int)balances[1].result, second);
	return 0;
}
