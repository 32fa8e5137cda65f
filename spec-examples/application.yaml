# yaml-language-server: $schema=../spec.schema.json
# One database with an owner for migrations, a role for the application and one for reports.
# Each password file holds one line. Relative paths start beside this file.
storage:
  kind: local

cluster:
  # Whatever is taken out of this file is taken away from these roles.
  reconcile: exact
  roles:
    - name: shop_owner
      password_file: secrets/shop_owner
    - name: shop_app
      password_file: secrets/shop_app
      settings:
        search_path: [sales, public]
        statement_timeout: 30s
    - name: shop_reports
      password_file: secrets/shop_reports
  databases:
    - name: shop
      owner: shop_owner
      schemas:
        - name: sales
      init_sql: |
        CREATE TABLE sales.orders (id serial PRIMARY KEY, item text NOT NULL);
      grants:
        - { role: shop_app, access: write }
        - { role: shop_reports, access: read, schemas: [sales] }
