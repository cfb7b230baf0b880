package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/report/standing"
	"github.com/quota/quota/internal/report/top"
	"github.com/quota/quota/internal/text"
)

func (a *app) topCommand() *cobra.Command {
	var (
		query  top.Query
		opts   top.Options
		limits string
	)
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Print the users who uploaded most",
		Long: `Print the users who uploaded most in a period, net of their deletes unless the store counts
uploads only. With --totals, print those who store most.
It scans the store, resting between pages, and sorts through a file in $TMPDIR.
With --limits it shows each user's fullest limit as it is now, whatever the period.`,
		Example: `  quota top --from today
  quota top --from 2026-03-01 --to 2026-03-07 --by files -n 5
  quota top --totals --limits limits.yaml --json`,
		Args: wantArgs(),
	}
	days, flags := a.rangeFlags(cmd, "the earliest", "the latest"), cmd.Flags()
	flags.StringVar((*string)(&query.By), "by", string(quota.Bytes), "the `UNIT` to rank by: bytes or files")
	flags.IntVarP(&query.N, "number", "n", 20, "print `N` users")
	flags.StringVar(&limits, "limits", "", "show how much they have used of the limits in `FILE`")
	flags.IntVar(&opts.Rate, "rate", 0, "read at most `N` counters a second")
	totals := totalsFlag(cmd, "rank by what each user stores, in place of a period", "from", "to")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		switch opts.From, opts.To, err = days.days(); {
		case err != nil:
			return err
		case query.By != quota.Bytes && query.By != quota.Files:
			return usagef("--by is %q, and must be bytes or files", query.By)
		case query.N < 1:
			return usagef("-n must be 1 or more")
		case opts.Rate < 0:
			return usagef("--rate cannot be negative")
		}
		reader, err := a.connectWithLimits(cmd, limits)
		if err != nil {
			return err
		}
		if *totals {
			if err := a.requireTotals(); err != nil {
				return err
			}
			opts.From, opts.To = quota.TotalDay(), quota.TotalDay()
		}
		query.From, query.To = opts.From, opts.To
		return a.top(cmd.Context(), reader, opts, query)
	}
	return cmd
}

type topReport struct {
	From quota.Day `json:"from"`
	To   quota.Day `json:"to"`
	// Totals says that the figures are running totals, which have no From and To.
	Totals   bool        `json:"totals,omitempty"`
	By       quota.Unit  `json:"by"`
	Complete bool        `json:"complete"`
	Top      []topUser   `json:"top"`
	Users    int         `json:"users"`
	Total    quota.Usage `json:"total"`
}

type topUser struct {
	top.User
	// Limits is nil without --limits, and if they could not be read.
	Limits []standing.Limit `json:"limits,omitzero"`
}

func (a *app) top(ctx context.Context, reader standing.Reader, opts top.Options, query top.Query) error {
	opts.TempDir = a.getenv("TMPDIR")
	opts.Progress = func(read int) { a.progressf("Read %s", text.Plural(read, "counter")) }
	found, err := top.Scan(ctx, reader.Store, opts, query)
	if err != nil {
		return err
	}
	report := topReport{Totals: opts.From == quota.TotalDay(), By: query.By, Top: []topUser{}, Users: found.Users, Total: found.Total}
	if !report.Totals {
		report.From, report.To = opts.From, opts.To
		if days := found.Days; len(days) > 0 {
			report.From, report.To = cmp.Or(opts.From, days[0].Day), cmp.Or(opts.To, days[len(days)-1].Day)
		}
	}
	report.Complete = report.From.IsZero() || reader.Client.Complete(report.From)

	var limitsErr error
	for _, leader := range found.Leaders[0] {
		user := topUser{User: leader}
		if reader.File != nil {
			switch limits, err := reader.Limits(ctx, leader.User); {
			case err == nil:
				user.Limits = limits
			case errors.Is(err, quota.ErrInvalid), errors.Is(err, quota.ErrCorrupt): // this user's alone
				limitsErr = cmp.Or(limitsErr, fmt.Errorf("the limits of %q: %w", leader.User, err))
			default:
				return err
			}
		}
		report.Top = append(report.Top, user)
	}
	if a.json {
		err = a.printJSON(report)
	} else {
		a.printTop(report, reader.File != nil)
	}
	if found.Damaged > 0 {
		err = errors.Join(err, fmt.Errorf("left out %s; %s says more", text.Plural(found.Damaged, "damaged counter"), a.suggest("doctor")))
	}
	if found.Clamped {
		err = errors.Join(err, errors.New("a total does not fit in 64 bits, and is shown as the nearest that does"))
	}
	return errors.Join(err, limitsErr)
}

// printTop puts the user last, where no name can push a column aside.
func (a *app) printTop(report topReport, withLimits bool) {
	heading, nothing := fmt.Sprintf("From %s to %s", report.From, report.To), "Nothing is counted in that period."
	if report.Totals {
		heading, nothing = "Stored now", "Nothing is stored."
	}
	if len(report.Top) == 0 {
		fmt.Fprintln(a.stdout, nothing)
	} else {
		fmt.Fprintf(a.stdout, "%s: %s, %s, %s\n", heading,
			text.Plural(report.Users, "user"), text.Plural(report.Total.Files, "file"), text.Size(report.Total.Bytes))
		a.printTopRows(report.Top, withLimits)
	}
	if !report.Complete {
		fmt.Fprintln(a.stdout, a.paint(yellow, "The first days "+incompleteNote+"."))
	}
}

func (a *app) printTopRows(users []topUser, withLimits bool) {
	type row struct{ rank, size, files, limit, user string }
	rows := []row{{"#", "size", "files", "fullest limit now", "user"}}
	for i, u := range users {
		limit := "unknown"
		if u.Limits != nil {
			limit = standing.Fullest(u.Limits)
		}
		rows = append(rows, row{strconv.Itoa(i + 1), text.Size(u.Bytes), text.Count(u.Files), limit, text.Safe(u.User.User)})
	}
	var filesWidth, limitWidth int
	for _, r := range rows {
		filesWidth, limitWidth = max(filesWidth, len(r.files)), max(limitWidth, len(r.limit))
	}
	for i, r := range rows {
		line := fmt.Sprintf("%*s  %10s  %*s  ", len(rows[len(users)].rank), r.rank, r.size, filesWidth, r.files)
		if withLimits {
			line += fmt.Sprintf("%-*s  ", limitWidth, r.limit)
		}
		if line += r.user; i == 0 {
			line = a.paint(bold, line)
		}
		fmt.Fprintln(a.stdout, line)
	}
}
