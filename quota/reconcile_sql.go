package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/quota/quota/internal/storeurl"
	"github.com/quota/quota/reconcile"
)

const databaseDialTimeout = 10 * time.Second

// A dialect is what differs between the databases.
type dialect struct {
	open func(u *url.URL, getenv func(string) string) (*sql.DB, error)
	// zoneParam is the URL parameter with which users set the zone themselves.
	zoneParam string
	// These statements set the session's zone, by its name or its offset.
	setZone, setOffset string
}

var (
	mysqlDialect    = &dialect{openMySQL, "time_zone", "SET time_zone = '%s'", "SET time_zone = '%s'"}
	postgresDialect = &dialect{openPostgres, "timezone", "SET TIME ZONE '%s'", "SET TIME ZONE INTERVAL '%s' HOUR TO MINUTE"}

	dialects = map[string]*dialect{"mysql": mysqlDialect, "mariadb": mysqlDialect, "postgres": postgresDialect, "postgresql": postgresDialect}
)

func isDatabase(arg string) bool {
	scheme, _, isURL := strings.Cut(arg, "://")
	return isURL && dialects[scheme] != nil
}

func openMySQL(u *url.URL, getenv func(string) string) (*sql.DB, error) {
	config, err := mysql.ParseDSN("tcp(" + u.Host + ")/?" + strings.ReplaceAll(u.RawQuery, "/", "%2F"))
	if err != nil {
		return nil, err
	}
	password, _ := u.User.Password()
	config.User, config.Passwd = u.User.Username(), cmp.Or(password, getenv("MYSQL_PWD"))
	config.DBName, config.Logger = strings.TrimPrefix(u.Path, "/"), &mysql.NopLogger{}
	config.Timeout = cmp.Or(config.Timeout, databaseDialTimeout)
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(connector), nil
}

func openPostgres(u *url.URL, _ func(string) string) (*sql.DB, error) {
	config, err := pgx.ParseConfig(u.String())
	if err != nil {
		return nil, cmp.Or(errors.Unwrap(err), errors.New("the URL has a setting that is not valid")) // Its own text quotes the URL.
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, databaseDialTimeout)
	return stdlib.OpenDB(*config), nil
}

// database returns the source that runs the query on the database at raw.
func (j *reconcileJob) database(ctx context.Context, raw string) (reconcile.Source, error) {
	name := storeurl.Redact(raw)
	u, err := url.Parse(raw)
	switch {
	case err != nil || strings.Contains(u.Path+u.Fragment, "@") || u.User == nil && u.Path == "" && strings.Contains(u.RawQuery, "@"):
		return reconcile.Source{}, usagef("%s is no valid URL: in a password, write / as %%2F, ? as %%3F, # as %%23 and %% as %%25", name)
	case strings.TrimSpace(j.query) == "":
		return reconcile.Source{}, usagef("%s needs --query or --query-file", name)
	}
	d := dialects[u.Scheme]
	db, err := d.open(u, j.getenv)
	if err != nil {
		return reconcile.Source{}, usagef("%s: %w", name, err)
	}
	j.closers = append(j.closers, db.Close)
	db.SetMaxIdleConns(0) // One that waited through the scan may have been dropped.
	if err := db.PingContext(ctx); err != nil {
		return reconcile.Source{}, fmt.Errorf("%s: %w", name, err)
	}

	read := func(ctx context.Context, period reconcile.Period, emit func(reconcile.Record) error) error {
		conn, err := db.Conn(ctx)
		if err != nil {
			return err
		}
		defer conn.Close()
		if !u.Query().Has(d.zoneParam) {
			if err := d.useZone(ctx, conn, period); err != nil {
				return err
			}
		}
		tx, err := conn.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
		if err != nil {
			return err
		}
		defer tx.Rollback() //nolint:errcheck // It wrote nothing.
		return reconcile.Query(&j.layout, tx, j.query).Read(ctx, period, emit)
	}
	return reconcile.Source{Live: true, Read: func(ctx context.Context, period reconcile.Period, emit func(reconcile.Record) error) error {
		if err := read(ctx, period, emit); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	}}, nil
}

// useZone makes the database's days those of the run. MySQL often knows no zone
// by name, and an offset does as well while the clocks do not change.
func (d *dialect) useZone(ctx context.Context, conn *sql.Conn, p reconcile.Period) error {
	start, end := p.From.Start(p.Location), p.To.AddDays(1).Start(p.Location)
	if _, change := start.ZoneBounds(); change.IsZero() || change.After(end) {
		_, err := conn.ExecContext(ctx, fmt.Sprintf(d.setOffset, start.Format("-07:00")))
		return err
	}
	if _, err := conn.ExecContext(ctx, fmt.Sprintf(d.setZone, strings.ReplaceAll(p.Location.String(), "'", "''"))); err != nil {
		return fmt.Errorf("the clocks of %s change in the period, and the database does not know that zone: "+
			"load its zone tables or, if the query reads no column that has a zone, add ?%s=%%27%%2B00:00%%27 to the URL: %w",
			p.Location, d.zoneParam, err)
	}
	return nil
}
