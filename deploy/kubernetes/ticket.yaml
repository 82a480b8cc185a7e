# The seeder fills in the key `ticket`. There is no `data` here, so that applying this again leaves it alone.
apiVersion: v1
kind: Secret
metadata:
  name: shiftcast-ticket
type: Opaque
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: shiftcast-seeder
automountServiceAccountToken: false
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: shiftcast-seeder
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [shiftcast-ticket]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: shiftcast-seeder
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: shiftcast-seeder
subjects:
  - kind: ServiceAccount
    name: shiftcast-seeder
