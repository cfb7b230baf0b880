package main

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/report/standing"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/limitsfile"
)

func (a *app) limitsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "limits USER",
		Short: "Print how a user stands against each limit",
		Long: `Print each of a user's limits, with what is used, held by uploads under way and left, and when there is
more room. The limits are in a YAML file:

  default: free
  plans:
    free: [100 files/day, 5 GiB/day, 50 GiB/30 days]
    pro: [2 TB stored, 1 TB/month from 15]
  users:
    "42": pro
    "77": [20 GiB/day]

A limit for a month needs counters that live over 31 days, such as ?ttl=32d in the store's URL.
One on what is stored needs running totals: see quota help settings.`,
		Example: "  quota limits alice --limits limits.yaml\n  quota limits 42 --limits limits.yaml --json",
		Args:    wantArgs("USER"),
	}
	path := cmd.Flags().String("limits", "", "the limits `FILE` (required)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *path == "" {
			return usagef("limits needs --limits FILE")
		}
		if err := (quota.Key{User: args[0], Day: a.today()}).Validate(); err != nil {
			return usageError{err}
		}
		reader, err := a.connectWithLimits(cmd, *path)
		if err != nil {
			return err
		}
		report, err := reader.Report(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		beside := a.readTotalBeside(cmd.Context(), reader.Store, report.User)
		if a.json {
			return a.printJSON(struct {
				standing.Report
				totalBeside
			}{report, beside})
		}
		a.printStanding(report)
		a.printTotalBeside(report.User, beside)
		return nil
	}
	return cmd
}

// connectWithLimits opens the store for a client with the limits at path, or
// with none if that is empty.
func (a *app) connectWithLimits(cmd *cobra.Command, path string) (r standing.Reader, err error) {
	if err := refuseEmpty(cmd, "limits"); err != nil {
		return r, err
	}
	conn, err := a.connect(cmd.Context(), mustExist)
	if err != nil {
		return r, err
	}
	if r.Client, r.Store = conn.client, conn.store; path == "" {
		return r, nil
	}
	if r.File, err = a.loadLimits(path, r.Store.TTL()); errors.Is(err, limitsfile.ErrShortTTL) || errors.Is(err, limitsfile.ErrNoTotals) {
		// Users without that limit can still be looked up.
		fmt.Fprintf(a.stderr, "Warning: %s. Until then, a service refuses this file.\n", text.Safe(err.Error()))
		r.File, err = limitsfile.Load(path, math.MaxInt64)
	}
	if err != nil {
		return r, err
	}
	for _, warning := range r.File.Warnings() {
		fmt.Fprintf(a.stderr, "Warning: %s.\n", text.Safe(warning))
	}
	opts := a.clientOptions()
	opts.Limits = r.File.Limits
	r.Client, err = quota.New(r.Store, opts)
	return r, err
}

// loadLimits refuses a file with a limit that the store cannot enforce.
func (a *app) loadLimits(path string, ttl time.Duration) (*limitsfile.File, error) {
	if a.hasCounting && !a.settings.Totals {
		return limitsfile.LoadWithoutTotals(path, ttl)
	}
	return limitsfile.Load(path, ttl)
}

func (a *app) printStanding(report standing.Report) {
	user := text.Safe(report.User)
	if report.Plan != "" {
		user += ", on the plan " + text.Safe(report.Plan) + ","
	}
	var reached []string
	for _, l := range report.Limits {
		if l.Left == 0 {
			reached = append(reached, l.Text)
		}
	}
	switch {
	case len(report.Limits) == 0:
		fmt.Fprintln(a.stdout, user, "has no limit.")
	case len(reached) > 0:
		fmt.Fprintln(a.stdout, user, a.paint(red, "has no room left under "+strings.Join(reached, " and ")+"."))
	default:
		fmt.Fprintln(a.stdout, user, "has room.")
	}
	if len(report.Limits) > 0 {
		table := tabwriter.NewWriter(a.stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "limit\tused\theld\tleft\tmore room")
		for _, l := range report.Limits {
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", l.Text, l.Amount(l.Used), l.Amount(l.Held), l.Amount(l.Left), l.Outlook())
		}
		_ = table.Flush() // the console keeps the error
	}
	for _, h := range report.Holds {
		fmt.Fprintf(a.stdout, "An upload holds %s and %s until %s.\n", text.Plural(h.Files, "file"), text.Size(h.Bytes), standing.Moment(h.Until))
	}
}
