package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"strings"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

const (
	defaultRangeDays = 30
	longestBar       = 40
)

func (a *app) rangeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "range USER",
		Short:   "Print a user's totals day by day",
		Example: "  quota range alice\n  quota range alice --from 2026-03-01 --to 2026-03-07",
		Args:    wantArgs("USER"),
	}
	flags := a.rangeFlags(cmd, "29 days before the last", "today")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		from, to, err := flags.days()
		if err != nil {
			return err
		}
		to = cmp.Or(to, a.today())
		report, err := a.readRange(cmd.Context(), args[0], cmp.Or(from, to.AddDays(1-defaultRangeDays)), to)
		if err != nil {
			return invalidIsUsage(err)
		}
		if a.json {
			return a.printJSON(report)
		}
		a.printRange(report)
		return nil
	}
	return cmd
}

type rangeReport struct {
	User string     `json:"user"`
	Days []rangeDay `json:"days"`
	// Total is nil if it does not fit in int64.
	Total *quota.Usage `json:"total"`
	totalBeside
}

type rangeDay struct {
	quota.DayUsage
	Complete bool `json:"complete"`
}

func (a *app) readRange(ctx context.Context, user string, from, to quota.Day) (rangeReport, error) {
	report := rangeReport{User: user, Total: new(quota.Usage)}
	if err := (quota.Key{User: user, Day: from}).Validate(); err != nil {
		return report, err
	}
	conn, err := a.connect(ctx, mustExist)
	if err != nil {
		return report, err
	}
	days, err := conn.client.Range(ctx, user, from, to)
	if err != nil {
		return report, err
	}
	report.totalBeside = a.readTotalBeside(ctx, conn.store, user)
	for _, day := range days {
		report.Days = append(report.Days, rangeDay{day, conn.client.Complete(day.Day)})
		if report.Total != nil {
			var overflow error
			if *report.Total, overflow = report.Total.Add(day.Usage); overflow != nil {
				report.Total = nil
			}
		}
	}
	return report, nil
}

func (a *app) printRange(report rangeReport) {
	const otherColumns = 28
	filesWidth, largest := len("files"), 1.0
	for _, day := range report.Days {
		filesWidth = max(filesWidth, len(text.Count(day.Files)))
		largest = max(largest, math.Abs(float64(day.Bytes)))
	}
	if report.Total != nil {
		filesWidth = max(filesWidth, len(text.Count(report.Total.Files)))
	}
	room := longestBar
	if a.stdoutWidth > 0 {
		room = min(max(a.stdoutWidth-otherColumns-filesWidth, 1), longestBar)
	}
	row := func(label, files, size string) string {
		return fmt.Sprintf("%-11s  %*s  %10s", label, filesWidth, files, size)
	}

	fmt.Fprintln(a.stdout, a.paint(bold, row("day", "files", "size")))
	for _, day := range report.Days {
		label := day.Day.String()
		if !day.Complete {
			label += "*"
		}
		line := row(label, text.Count(day.Files), text.Size(day.Bytes))
		length := int(math.Ceil(math.Abs(float64(day.Bytes)) / largest * float64(room)))
		switch {
		case day.Bytes > 0:
			line += "  " + a.paint(green, strings.Repeat("█", length))
		case day.Bytes < 0:
			line += "  " + a.paint(red, strings.Repeat("░", length))
		case day.Files == 0:
			line = a.paint(dim, line)
		}
		fmt.Fprintln(a.stdout, line)
	}
	if total := report.Total; total != nil {
		fmt.Fprintln(a.stdout, a.paint(bold, row("total", text.Count(total.Files), text.Size(total.Bytes))))
	} else {
		fmt.Fprintln(a.stdout, "The total does not fit in 64 bits.")
	}
	if !report.Days[0].Complete {
		fmt.Fprintln(a.stdout, a.paint(yellow, "* "+incompleteNote))
	}
	a.printTotalBeside(report.User, report.totalBeside)
}
