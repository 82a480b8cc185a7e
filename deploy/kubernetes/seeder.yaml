# Publishes the claim `shiftcast-content` whenever it changes.
apiVersion: v1
kind: Service
metadata:
  name: shiftcast-seeder
spec:
  clusterIP: None
  ipFamilyPolicy: PreferDualStack
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: shiftcast, app.kubernetes.io/component: seeder}
  ports:
    - {name: peers, port: 7000}
    - {name: peers-udp, port: 7000, protocol: UDP}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: shiftcast-seeder
spec:
  replicas: 1
  serviceName: shiftcast-seeder
  selector:
    matchLabels: {app.kubernetes.io/name: shiftcast, app.kubernetes.io/component: seeder}
  template:
    metadata:
      labels: {app.kubernetes.io/name: shiftcast, app.kubernetes.io/component: seeder}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # a Service called shiftcast would set SHIFTCAST_* variables
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch  # or each start would open the channel file to the group
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: send
          image: shiftcast:0.1.0
          # The ticket names both Services, so a new pod finds a warm one while the seeder is away.
          command:
            - sh
            - -c
            - >-
              exec shiftcast send /content --exclude lost+found --channel /channel/channel --watch
              --advertise shiftcast-seeder:7000 --advertise shiftcast-warm:7000 --hide-ticket > /channel/ticket
          env:
            # With no host, a pod listens on IPv4 and IPv6.
            - {name: SHIFTCAST_LISTEN, value: ":7000"}
            - {name: SHIFTCAST_HTTP, value: ":8080"}
            - name: SHIFTCAST_SITE
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}
            - name: SHIFTCAST_HTTP_TOKEN
              valueFrom:
                secretKeyRef: {name: shiftcast-http, key: token}
          ports:
            - {name: peers, containerPort: 7000}
            - {name: peers-udp, containerPort: 7000, protocol: UDP}
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 720
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: "/healthz?complete=1", port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: content, mountPath: /content, readOnly: true}
            - {name: channel, mountPath: /channel}
            - {name: spool, mountPath: /tmp}
      volumes:
        - {name: spool, emptyDir: {}}
        - name: content
          persistentVolumeClaim: {claimName: shiftcast-content, readOnly: true}
  volumeClaimTemplates:
    - metadata: {name: channel}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
