package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/erase"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/migrate/share"
	"github.com/quota/quota/internal/text"
)

func (a *app) eraseCommand() *cobra.Command {
	var opts erase.Options
	cmd := &cobra.Command{
		Use:   "erase USER",
		Short: "Remove all that is stored about a user",
		Long: `Remove a user's counters, running total, event ids, holds and records. USER is exact, and no pattern.
Without --apply it only counts them. It is safe to repeat.

In Redis it takes every key that starts with the prefix and {USER}, and names those of a kind that it does not
know. It keeps and names any without an expiry that is no counter, as that must be another program's.

A queue, a reconciliation, an ingest or a mirror that still has the user brings the user back.`,
		Example: "  quota erase alice\n  quota erase alice --apply --store redis://cache --mirror leveldb:quota-data",
		Args:    wantArgs("USER"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := (quota.Key{User: args[0], Day: a.today()}).Validate(); err != nil {
				return usageError{err}
			}
			return a.erase(cmd.Context(), args[0], opts)
		},
	}
	cmd.Flags().BoolVar(&opts.Apply, "apply", false, "remove what is found")
	cmd.Flags().BoolVar(&opts.KeepUnknown, "keep-unknown", false, "keep every key of an unknown kind, in a Redis that other programs share")
	cmd.Flags().StringVar(&a.mirrorURL, "mirror", "", "also erase in the store at `URL`")
	return cmd
}

type erasure struct {
	User    string        `json:"user"`
	Applied bool          `json:"applied"`
	Stores  []erasedStore `json:"stores"`
}

type erasedStore struct {
	Store string `json:"store"`
	erase.Report
	totalBeside // as it was; it is one of the report's counters
}

func (a *app) erase(ctx context.Context, user string, opts erase.Options) error {
	backends, err := a.openWithMirror(ctx)
	if err != nil {
		return err
	}
	result := erasure{User: user, Applied: opts.Apply}
	for _, backend := range backends {
		a.progressf("Scanning %s", backend.URL)
		opts.Redis = backend.Redis
		beside := a.readTotalBeside(ctx, backend.Store, user)
		report, err := erase.User(ctx, backend.Store, user, &opts)
		if err != nil && opts.Apply {
			err = fmt.Errorf("%w\nThe user is not wholly erased; run the command again", err)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", backend.URL, err)
		}
		result.Stores = append(result.Stores, erasedStore{backend.URL.String(), report, beside})
	}
	if records, err := backends[0].Records().Records(ctx); err == nil && len(backends) == 1 && share.Records(records).Migrating() {
		fmt.Fprintln(a.stderr, "Warning: this store is copied to or from another, which can bring the user back. Erase there too, with --mirror.")
	}
	if a.json {
		return a.printJSON(result)
	}
	a.printErasure(result)
	return nil
}

// openWithMirror opens both stores by themselves. Unlike a write, an erasure must
// fail for a mirror that is down or missing.
func (a *app) openWithMirror(ctx context.Context) (backends []*storeurl.Backend, err error) {
	leader, err := a.parseStore()
	if err != nil {
		return nil, err
	}
	mirror, err := a.parseMirror(leader)
	if err != nil {
		return nil, err
	}
	for _, url := range []*storeurl.URL{leader, mirror} {
		if url != nil {
			backend, err := a.open(ctx, url, mustExist)
			if err != nil {
				return nil, err
			}
			backends = append(backends, backend)
		}
	}
	return backends, nil
}

func (a *app) printErasure(e erasure) {
	verb, anything := "Would erase", false
	if e.Applied {
		verb = "Erased"
	}
	for _, s := range e.Stores {
		user, store := text.Safe(e.User), text.Safe(s.Store)
		if s.Count == (erase.Count{}) && s.Unknown.Count == 0 {
			fmt.Fprintf(a.stdout, "Nothing is stored about %s in %s.\n", user, store)
		} else {
			anything = true
			fmt.Fprintf(a.stdout, "%s %s in %s: %s, %s, %s and %s.\n", verb, user, store,
				text.Plural(s.Counters, "counter"), text.Plural(s.IDs, "id"), text.Plural(s.Holds, "hold"), text.Plural(s.Records, "record"))
		}
		if total := s.RunningTotal; total != nil && *total != (quota.Usage{}) {
			fmt.Fprintf(a.stdout, "  One counter is the running total: %s\n", exactUsage(*total))
		}
		a.printKeys(verb+" %s of an unknown kind too (--keep-unknown leaves such keys)", s.Unknown)
		a.printKeys("Keeping %s that quota is not known to have written", s.Kept)
	}
	if anything && !e.Applied {
		fmt.Fprintln(a.stdout, "This was a dry run. Add --apply to erase.")
	}
}

func (a *app) printKeys(format string, keys erase.Keys) {
	if keys.Count == 0 {
		return
	}
	names := text.Safe(strings.Join(keys.Names, ", "))
	if keys.Count > len(keys.Names) {
		names += ", ..."
	}
	fmt.Fprintf(a.stdout, "  "+format+": %s\n", text.Plural(keys.Count, "key"), names)
}
