package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/csv"
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/table"
	"github.com/quota/quota/internal/text"
)

func (a *app) exportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Print every counter as CSV",
		Long: `Print every counter as CSV with the columns user,day,files,bytes, or with --json as JSON Lines.
Rows are sorted by user and day, and quota ingest reads them back.

--totals prints the running totals instead, with the columns user,files,bytes. Those are no
uploads: quota reconcile --totals reads them back.`,
		Example: "  quota export > counters.csv\n  quota export --from yesterday --to yesterday --json\n  quota export --totals > stored.csv",
		Args:    wantArgs(),
	}
	flags := a.rangeFlags(cmd, "the earliest", "the latest")
	totals := totalsFlag(cmd, "print what each user stores, in place of the days", "from", "to")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		from, to, err := flags.days()
		if *totals {
			from, to = quota.TotalDay(), quota.TotalDay()
		}
		if err == nil {
			err = a.export(cmd.Context(), from, to)
		}
		if a.closedPipe(err) {
			return nil
		}
		return err
	}
	return cmd
}

func (a *app) export(ctx context.Context, from, to quota.Day) error {
	conn, err := a.connect(ctx, mustExist)
	if err != nil {
		return err
	}
	totals := from == quota.TotalDay()
	if totals {
		if err := a.requireTotals(); err != nil {
			return err
		}
	}
	counters, err := a.sortedCounters(ctx, conn.backend, from, to)
	if err != nil {
		return err
	}
	out := bufio.NewWriterSize(a.stdout, 64<<10)
	write := jsonRows(out, totals)
	if !a.json {
		write = csvRows(out, totals)
	}
	var lastIncomplete quota.Day
	for counter, ok := counters.next(); ok; counter, ok = counters.next() {
		row := dayTotal{counter.Key, counter.Usage, conn.client.Complete(counter.Day)}
		if !row.Complete && row.Day.After(lastIncomplete) {
			lastIncomplete = row.Day
		}
		if err := cmp.Or(ctx.Err(), write(row)); err != nil {
			return err
		}
	}
	if err := cmp.Or(counters.err(), out.Flush()); err != nil {
		return err
	}
	if !lastIncomplete.IsZero() {
		fmt.Fprintf(a.stderr, "Days up to %s %s.\n", lastIncomplete, incompleteNote)
	}
	if counters.damaged > 0 {
		return fmt.Errorf("left out %s; %s says more", text.Plural(counters.damaged, "damaged counter"), a.suggest("doctor"))
	}
	return nil
}

func jsonRows(out io.Writer, totals bool) func(dayTotal) error {
	encoder := newJSONLines(out)
	if totals {
		return func(row dayTotal) error { return encoder.Encode(runningTotal{row.User, row.Usage}) }
	}
	return func(row dayTotal) error { return encoder.Encode(row) }
}

// csvRows leaves it to the caller to flush out, which csv.Writer uses as its
// own buffer.
func csvRows(out *bufio.Writer, totals bool) func(dayTotal) error {
	header := "user,day,files,bytes"
	if totals {
		header = "user,files,bytes"
	}
	fmt.Fprintln(out, header)
	rows := csv.NewWriter(out)
	return func(row dayTotal) error {
		user, files, bytes := table.EscapeUser(row.User), strconv.FormatInt(row.Files, 10), strconv.FormatInt(row.Bytes, 10)
		if totals {
			return rows.Write([]string{user, files, bytes})
		}
		return rows.Write([]string{user, row.Day.String(), files, bytes})
	}
}
