package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/size"
	"github.com/quota/quota/internal/input/table"
)

func (a *app) addCommand() *cobra.Command {
	var (
		event     quota.Event
		bytes, at string
	)
	cmd := &cobra.Command{
		Use:   "add USER",
		Short: "Count one upload or delete",
		Long:  "Count one upload, or with negative numbers one delete, and print the day's new total.",
		Example: `  quota add alice --bytes 2.5MiB
  quota add alice --files -1 --bytes -2.5MiB
  quota add alice --bytes 4096 --at 2026-03-01T09:30:00Z --id upload-17`,
		Args: wantArgs("USER"),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			event.User = args[0]
			if err := refuseEmpty(cmd, "at", "id"); err != nil {
				return err
			}
			if event.Delta.Bytes, err = size.Parse(bytes); err != nil {
				return usagef("--bytes: %q %w", bytes, err)
			}
			if event.Delta.Bytes < 0 && !cmd.Flags().Changed("files") {
				return usagef("a negative size needs --files: -1 for a delete, or 0 for a file that shrank")
			}
			if event.At, err = a.parseAt(at); err != nil {
				return usagef("--at: %w", err)
			}
			return a.add(cmd.Context(), event)
		},
	}
	flags := cmd.Flags()
	flags.Int64Var(&event.Delta.Files, "files", 1, "count `N` files")
	flags.StringVar(&bytes, "bytes", "0", "their total `SIZE`, such as 2048 or 1.5GiB")
	flags.StringVar(&at, "at", "", "the `TIME` or day of the upload, such as 2026-03-01T09:30:00Z or yesterday (default now)")
	flags.StringVar(&event.ID, "id", "", "an event `ID`, so that a repeat within 24 hours counts once")
	a.mirrorFlag(cmd)
	return cmd
}

func (a *app) parseAt(at string) (time.Time, error) {
	if at == "" {
		return a.now().In(a.zone), nil
	}
	if day := a.relativeDay(at); !day.IsZero() {
		return day.Start(a.zone), nil
	}
	return table.ParseTime(at, a.zone, "")
}

func (a *app) add(ctx context.Context, event quota.Event) error {
	key := quota.Key{User: event.User, Day: quota.DayOf(event.At)}
	if err := key.Validate(); err != nil {
		return usageError{err}
	}
	conn, err := a.connect(ctx, mayCreate)
	if err != nil {
		return err
	}
	results, _ := conn.client.Apply(ctx, []quota.Event{event}) // the result has the error
	result := results[0]
	switch {
	case errors.Is(result.Err, quota.ErrOutcomeUnknown) && event.ID == "":
		return fmt.Errorf("%w\nLook at the day's total before you try again; with --id a repeat is safe", result.Err)
	case result.Err != nil:
		return invalidIsUsage(result.Err)
	}
	total := dayTotal{key, result.Total, conn.client.Complete(key.Day)}
	beside := a.readTotalBeside(ctx, conn.store, key.User)
	if a.json {
		return a.printJSON(struct {
			dayTotal
			totalBeside
			Duplicate bool `json:"duplicate"`
		}{total, beside, result.Duplicate})
	}
	if result.Duplicate {
		fmt.Fprintln(a.stdout, "Duplicate: this id has been counted already, so nothing changed.")
	}
	fmt.Fprintln(a.stdout, total)
	a.printTotalBeside(key.User, beside)
	return nil
}
