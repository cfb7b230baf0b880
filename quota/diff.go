package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/input/extsort"
	"github.com/quota/quota/internal/text"
)

const diffPage = 256

func (a *app) diffCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "diff URL URL",
		Short: "List the counters that differ between two stores",
		Long: `List the counters that differ between two stores, by user and day. A missing counter is zero.
Without --from and --to it also compares the running totals, if either store keeps them.
The exit status is 3 if any differ.`,
		Example: "  quota diff leveldb:quota-data redis://localhost --to yesterday",
		Args:    wantArgs("URL", "URL"),
	}
	flags := a.rangeFlags(cmd, "the earliest", "the latest")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		from, to, err := flags.days()
		if err != nil {
			return err
		}
		first, second, err := a.openPair(ctx, args, mustExist)
		if err != nil {
			return err
		}
		d := &differ{app: a, backends: [2]*storeurl.Backend{first, second}}
		err = d.compareDays(ctx, from, to)
		if err == nil && from.IsZero() && to.IsZero() && (a.keepsTotals(ctx, first) || a.keepsTotals(ctx, second)) {
			err = d.compareDays(ctx, quota.TotalDay(), quota.TotalDay())
		}
		if a.closedPipe(err) {
			return errFound
		} else if err != nil {
			return err
		}
		return d.summarize()
	}
	return cmd
}

// keepsTotals is true if in doubt, since a scan that finds no totals does no harm.
func (a *app) keepsTotals(ctx context.Context, backend *storeurl.Backend) bool {
	stored, err := a.readSettings(ctx, backend, mustExist)
	return err != nil || stored.Totals
}

// A differ prints differences as it finds them, so that memory stays bounded.
type differ struct {
	*app
	backends [2]*storeurl.Backend
	streams  [2]*counterStream

	suspects                    []quota.Key
	compared, differed, damaged int
}

type difference struct {
	quota.Key
	First  quota.Usage `json:"first"`
	Second quota.Usage `json:"second"`
}

func (d *differ) compareDays(ctx context.Context, from, to quota.Day) (err error) {
	for side, backend := range d.backends {
		if d.streams[side], err = d.sortedCounters(ctx, backend, from, to); err != nil {
			return err
		}
	}
	err = d.compare(ctx)
	d.damaged += d.streams[0].damaged + d.streams[1].damaged
	return err
}

func (d *differ) compare(ctx context.Context) error {
	first, moreFirst := d.streams[0].next()
	second, moreSecond := d.streams[1].next()
	for (moreFirst || moreSecond) && ctx.Err() == nil {
		var pair difference
		order := extsort.Compare(first.Key, second.Key)
		inFirst, inSecond := moreFirst && (!moreSecond || order <= 0), moreSecond && (!moreFirst || order >= 0)
		if inFirst {
			pair.Key, pair.First = first.Key, first.Usage
			first, moreFirst = d.streams[0].next()
		}
		if inSecond {
			pair.Key, pair.Second = second.Key, second.Usage
			second, moreSecond = d.streams[1].next()
		}
		if d.compared++; pair.First != pair.Second {
			d.suspects = append(d.suspects, pair.Key)
		}
		if len(d.suspects) == diffPage {
			if err := d.confirm(ctx); err != nil {
				return err
			}
		}
	}
	if err := cmp.Or(ctx.Err(), d.streams[0].err(), d.streams[1].err()); err != nil {
		return err
	}
	return d.confirm(ctx)
}

// confirm reads the suspects again. The scans ran one after the other, and a
// counter that was written or expired between them only seems to differ.
func (d *differ) confirm(ctx context.Context) error {
	var counters [2][]quota.Counter
	for side, backend := range d.backends {
		var err error
		if counters[side], err = backend.Store.Lookup(ctx, d.suspects); err != nil {
			return err
		}
	}
	for i, key := range d.suspects {
		first, second := counters[0][i], counters[1][i]
		if first.Usage != second.Usage && first.Err == nil && second.Err == nil {
			if err := d.print(difference{key, first.Usage, second.Usage}); err != nil {
				return err
			}
		}
	}
	d.suspects = d.suspects[:0]
	return nil
}

func (d *differ) print(diff difference) error {
	const row = "%-10s  %11v  %12v  %15v  %15v  %s\n"
	d.differed++
	switch {
	case d.json && d.differed == 1:
		fmt.Fprint(d.stdout, `{"differences":[`)
		return d.printJSON(diff)
	case d.json:
		fmt.Fprint(d.stdout, ",")
		return d.printJSON(diff)
	case d.differed == 1:
		fmt.Fprintf(d.stdout, row, "day", "first files", "second files", "first bytes", "second bytes", "user")
	}
	_, err := fmt.Fprintf(d.stdout, row, diff.Day, diff.First.Files, diff.Second.Files, diff.First.Bytes, diff.Second.Bytes, text.Safe(diff.User))
	return err
}

func (d *differ) summarize() error {
	if d.json {
		if d.differed == 0 {
			fmt.Fprint(d.stdout, `{"differences":[`)
		}
		fmt.Fprintf(d.stdout, `],"compared":%d,"different":%d,"damaged":%d}`+"\n", d.compared, d.differed, d.damaged)
	} else {
		fmt.Fprintf(d.stdout, "Compared %s, and found %s.\n", text.Plural(d.compared, "counter"), text.Plural(d.differed, "difference"))
		d.printCount("Damaged, and not compared", d.damaged)
	}
	if d.differed+d.damaged > 0 {
		return errFound
	}
	return nil
}
